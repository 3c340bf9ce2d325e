"""Comparing versions of `distributed`, whose messages change between releases without notice.

Nearby releases often work together, so a difference is named and tried, and refused only if the trial fails.
"""

import asyncio
import functools
import importlib.metadata
import uuid
from typing import Any

from mcdist.errors import ClusterError
from mcdist.executors.dask_internals import NO_WORKER, knows_task

MISMATCH_ADVICE = "If tasks fail, install one version on both."
_TRIAL_POLLS, _POLL_SECONDS = 30, 0.1


@functools.cache
def _own_version() -> str:
    return importlib.metadata.version("distributed")


def version_difference(theirs: str | None) -> str:
    """Words for a version that is known and is not this process's, or else ""."""
    ours = _own_version()
    return "" if theirs in (None, ours) else f"has distributed {theirs}, and the driver has {ours}"


def incompatible_scheduler(address: str, theirs: str | None) -> ClusterError:
    """The error for a scheduler whose version does not work with this process's."""
    return ClusterError(
        f"The scheduler at {address} {version_difference(theirs)}, and these do not work together. Upgrade the older "
        f'side, or install here: pip install "dask=={theirs}" "distributed=={theirs}"'
    )


async def accepts_tasks(client: Any) -> bool:
    """Whether the scheduler understands a task from this client. Raises OSError if it goes meanwhile.

    One that does not closes the client's stream, which cancels the task. One that is only busy gets the benefit of
    the doubt.
    """
    future = client.submit(int, key=f"mcdist_trial-{uuid.uuid4().hex}", workers=[NO_WORKER])
    try:
        for _ in range(_TRIAL_POLLS):
            await asyncio.sleep(_POLL_SECONDS)
            is_cancelled = future.status in ("cancelled", "error")
            if await knows_task(client, future.key) or is_cancelled:
                return not is_cancelled
        return True
    finally:
        future.release()
