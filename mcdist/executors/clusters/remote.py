"""Finding and reaching a scheduler that is already running."""

import asyncio
import contextlib
import json
import os
import re
from pathlib import Path
from typing import Any

from mcdist.config.text_files import read_text
from mcdist.errors import ClusterError, InputError
from mcdist.executors.clusters.base import ClusterManager
from mcdist.executors.clusters.versions import accepts_tasks, incompatible_scheduler, version_difference
from mcdist.executors.dask_internals import mark_closed, scheduler_version
from mcdist.store.credentials import scrubbed

_CONNECT_SECONDS = 10.0
_EXTRA_ATTEMPT_SECONDS = 2.0
_CLOSING_SECONDS = 1.0
_ADDRESS = re.compile(r"(\w+://)?(\[[\w:.%]+\]|[\w.-]+):\d+|(?!tcp:|tls:)\w+://.+")
_TLS_SETTINGS = "distributed.comm.tls (ca-file, client.cert and client.key) in Dask's configuration"


class NoScheduler(ClusterError):
    """The scheduler has gone, or cannot be reached for a reason that may pass."""


def check_scheduler(given: Any) -> None:
    """Refuse what is not a client, a cluster, an address or a scheduler file."""
    if isinstance(given, str | os.PathLike):
        _address(given)
    elif not hasattr(given, "scheduler_address") and not hasattr(given, "scheduler"):
        raise InputError(f"client must be a Dask client or cluster, an address or a scheduler file, not {given!r}.")
    elif re.search("clos(ed|ing)", str(getattr(given, "status", ""))):
        raise InputError(f"The {type(given).__name__} that was given as client is closed. Give one that is running.")


def remote_manager(given: Any) -> ClusterManager:
    """The manager for a running scheduler, given as a client, a cluster, an address or a scheduler file.

    A user's client gives only its address and security: the run opens its own connection, and leaves theirs as it was.
    """
    if isinstance(given, str | os.PathLike):
        return ClusterManager(_address(given))
    address = getattr(given, "scheduler_address", None) or getattr(given.scheduler, "address", None)
    if not isinstance(address, str) or not _ADDRESS.fullmatch(address):
        raise InputError(f"The {type(given).__name__} that was given as client has not started. Await it first.")
    return ClusterManager(address, getattr(given, "security", None))


def _address(given: str | os.PathLike[str]) -> str:
    """The checked address of a scheduler that is given by its address or by its scheduler file."""
    text = os.fspath(given).strip()
    if re.match(r"\w+://[^/]*@", text):
        raise InputError(f"The scheduler's address {scrubbed(text)} holds a login. Dask takes none; it uses TLS.")
    path = Path(os.path.expanduser(text))
    if isinstance(given, str) and _ADDRESS.fullmatch(text) and not os.path.isfile(path):
        if (port := text.rpartition(":")[2]).isdigit() and not 0 < int(port) < 2**16:
            raise InputError(f"The scheduler's address {text} has no valid port. A port is from 1 to 65535.")
        return text
    if not os.path.isfile(path):
        raise InputError(
            f'The scheduler "{text}" is neither an address, such as tcp://HOST:8786, nor an existing file. Correct it.'
        )
    try:
        return str(json.loads(read_text(path))["address"])
    except (ValueError, KeyError, TypeError):
        raise InputError(f"{path} is not a scheduler file. Write one with: dask scheduler --scheduler-file F") from None


def connect_timeout() -> float:
    """Dask's connect time-out if the user set one. Its default is too long to wait for a mistyped address."""
    import dask
    from dask.utils import parse_timedelta

    chosen = dask.config.get("distributed.comm.timeouts.connect")
    untouched = chosen == "30s" and "DASK_DISTRIBUTED__COMM__TIMEOUTS__CONNECT" not in os.environ
    return _CONNECT_SECONDS if untouched else float(parse_timedelta(chosen))


async def connect(manager: ClusterManager) -> Any:
    """Open an asynchronous client to the manager's scheduler, or raise a ClusterError that says why that failed."""
    client = await _open_client(manager)
    try:
        theirs = None if manager.owns_workers else await scheduler_version(manager.address, client.security)
        manager.version_difference = version_difference(theirs)
        if manager.version_difference and not await accepts_tasks(client):
            raise incompatible_scheduler(manager.address, theirs)
    except BaseException as error:
        await disconnect(client)
        if isinstance(error, OSError):
            raise NoScheduler(f"The scheduler at {manager.address} has gone. Start it again.") from None
        raise
    return client


async def disconnect(client: Any) -> None:
    """Close a client, without waiting long for a scheduler that may have gone."""
    try:
        with contextlib.suppress(Exception):
            await asyncio.wait_for(client.close(), _CLOSING_SECONDS)
    finally:
        mark_closed(client)


async def _open_client(manager: ClusterManager) -> Any:
    from distributed import Client

    client = None
    try:
        options = {"security": manager.security, "timeout": connect_timeout(), "set_as_default": False}
        client = Client(manager.address, name="mcdist", asynchronous=True, **options)
        return await asyncio.wait_for(client, 2 * connect_timeout())
    except BaseException as error:
        if client is not None:
            mark_closed(client)
        if not isinstance(error, Exception):
            raise
        cause = error
    if client is not None and not isinstance(cause, OSError):  # it has answered
        theirs = await scheduler_version(manager.address, client.security)
        if version_difference(theirs):
            raise incompatible_scheduler(manager.address, theirs)
    if client is not None and isinstance(cause.__cause__, TimeoutError):
        cause = await _connection_error(manager, client.security.get_connection_args("client")) or cause
    reason, may_pass = _explain(manager, cause)
    raise (NoScheduler if may_pass else ClusterError)(f"The scheduler at {manager.address} cannot be reached: {reason}")


async def _connection_error(manager: ClusterManager, connection_args: dict[str, Any]) -> Exception | None:
    """Try once more to connect, and return the error, if there is one other than a time-out.

    Dask reports only its last retry, which often had no time left to get the real error.
    """
    from distributed.comm import parse_address
    from distributed.comm.registry import get_backend

    scheme, location = parse_address(manager.address)
    attempt = get_backend(scheme).get_connector().connect(location, **connection_args)
    try:
        (await asyncio.wait_for(attempt, _EXTRA_ATTEMPT_SECONDS)).abort()
    except TimeoutError:
        pass
    except Exception as error:
        return error
    return None


def _explain(manager: ClusterManager, error: BaseException) -> tuple[str, bool]:
    """Explain a failure to connect from its chain of causes, with the next step; and say whether it may pass."""
    causes: list[str] = []
    cause: BaseException | None = error
    while cause is not None and len(causes) < 8:
        causes.append(f"{type(cause).__name__}: {cause}")
        cause = cause.__cause__ or cause.__context__
    text = " ".join(causes)
    if "Refused" in text:
        return "nothing listens there. Check its address, and that it is running.", True
    if "gaierror" in text:
        return "its host name is unknown. Check its address.", True
    if "encryption required" in text:
        return "Dask's configuration requires encryption. Use its tls:// address.", False
    if manager.address.startswith("tls://") and re.search("SSL|ssl|TLS|CommClosed|FileNotFound", text):
        return f"no TLS session was agreed. It needs a certificate that it trusts: check {_TLS_SETTINGS}.", False
    if "CommClosed" in text:
        return f"it closed the connection. If it uses TLS, give its tls:// address and set {_TLS_SETTINGS}.", True
    if isinstance(error, OSError):
        return f"it gave no answer in {connect_timeout():g} s. Check its address, and any firewall on the way.", True
    return f"{str(error).rstrip('.')}. Check its address.", False
