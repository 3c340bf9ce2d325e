"""The samples' outputs, as a block carries them to the store."""

CHECKSUM = "checksum"
