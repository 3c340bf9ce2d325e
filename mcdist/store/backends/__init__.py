"""Where a store's objects live.

base.py         the interface: Zarr's storage, plus a conditional write
locations.py    from a path or an address to its backend
folder.py       a local or shared folder
locking.py      the lock on that folder
s3.py           an S3 bucket
aws.py          its credentials, region and endpoint
zarr_bucket.py  that bucket as a Zarr store
"""
