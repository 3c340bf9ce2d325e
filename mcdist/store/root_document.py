"""The root document: a Zarr group's metadata, whose attributes hold the run and list its segments."""

import json
import zlib
from typing import Any

from mcdist.errors import InputError

FORMAT = 2
ROOT = "zarr.json"
# A copy, refreshed when a driver starts and ends, from which a damaged root is rebuilt.
SPARE = "blocks/zarr.json"
ESTIMATES_CHECKSUM = "estimates_checksum"  # a key of the run, in the last root of a driver that wrote that group


def pack(run: dict[str, Any], version: int = FORMAT, nodes: dict[str, Any] | None = None) -> bytes:
    """Encode a run as a root document, with its checksum, the format `version`, and any metadata of all its `nodes`."""
    document = group_document({"mcdist_format": version, "checksum": _checksum(run), "run": run})
    if nodes:
        document["consolidated_metadata"] = {"kind": "inline", "must_understand": False, "metadata": nodes}
    return json.dumps(document, allow_nan=False).encode()


def group_document(attributes: dict[str, Any]) -> dict[str, Any]:
    """The metadata of a Zarr group."""
    return {"zarr_format": 3, "node_type": "group", "attributes": attributes}


def format_of(data: bytes) -> int:
    """The format of an intact document."""
    return int(json.loads(data)["attributes"]["mcdist_format"])


def unpack(data: bytes | None, store: str) -> dict[str, Any] | None:
    """Decode a root document's run. None if it is missing, damaged or not ours; InputError if its format is newer."""
    try:
        group = json.loads(data or b"")
        attributes = group["attributes"]
        version = attributes["mcdist_format"]
        if version > FORMAT:
            raise InputError(
                f"{store} has format {version}, and this mcdist reads formats up to {FORMAT}. Upgrade mcdist."
            )
        intact = (group["zarr_format"], group["node_type"]) == (3, "group") and version in range(1, FORMAT + 1)
        return attributes["run"] if intact and attributes["checksum"] == _checksum(attributes["run"]) else None
    except InputError:
        raise
    except (ValueError, KeyError, TypeError, RecursionError):
        return None


def _checksum(run: dict[str, Any]) -> int:
    return zlib.crc32(json.dumps(run, sort_keys=True).encode())
