"""Where a store's objects live.

base.py         the interface: Zarr's storage, plus a conditional write
locations.py    from a path or an address to its backend
folder.py       a local or shared folder
s3.py           an S3 bucket
zarr_bucket.py  that bucket as a Zarr store
"""
