"""From a path or an address to the backend that serves it."""

import os
import sys
from urllib.parse import unquote

from mcdist.errors import InputError
from mcdist.store.backends.base import Backend
from mcdist.store.backends.folder import Folder


def open_backend(location: str | os.PathLike[str]) -> Backend:
    """The backend for a folder's path or an s3:// address."""
    if (name := store_name(location)).startswith("s3://"):
        from mcdist.store.backends.s3 import Bucket

        return Bucket(name)
    return Folder(name)


def store_name(location: str | os.PathLike[str]) -> str:
    """Check a store's path or address, and return it as text. Nothing is opened."""
    if not isinstance(location, str | os.PathLike) or not str(location):
        raise InputError(f"A store is a path or an s3:// address, not {location!r}.")
    name = os.fspath(location)
    if sys.platform == "win32" and name.startswith("file:///"):
        name = unquote(name.removeprefix("file:///"))  # which starts with a drive
    name = name.removeprefix("file://")
    if name.lower().startswith("s3://"):
        from mcdist.store.backends.s3 import address

        return address(name)
    if name.startswith("s3:/"):  # what pathlib makes of an address
        raise InputError("An S3 store starts with s3:// and is given as text: a Path drops one of the slashes.")
    if "://" in name:
        raise InputError(f"{name.partition('://')[0]}:// stores are not supported. Use a path or an s3:// address.")
    if sys.platform == "win32" and (banned := set(os.path.splitdrive(name)[1]) & set('<>:"|?*')):
        raise InputError(
            f"{name} has {' '.join(sorted(banned))} in it, which Windows does not allow. Give another path."
        )
    return name
