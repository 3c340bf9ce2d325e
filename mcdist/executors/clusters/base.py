"""The interface of a cluster manager, which provides Dask workers. Its coroutines run in the executor's thread."""

from typing import Any


class ClusterManager:
    """Gives a scheduler's address. This base class stands for a scheduler that somebody else started and will stop."""

    owns_workers = False  # whether this run starts and stops the workers
    expected_slots = 0  # how many slots are sure to come
    awaits_scheduler = False  # whether something else is starting the scheduler, and starts it again if it dies
    version_difference = ""  # how the scheduler's Dask differs from this process's, once that is known

    def __init__(self, address: str = "", security: Any = None) -> None:
        self.address, self.security = address, security

    async def open(self) -> None:
        """Start a scheduler if need be, and set `address` and `security`."""

    async def maintain(self, wanted: int, busy: set[str]) -> list[str]:
        """Start or stop workers, for work that could fill `wanted` slots. Returns any notices for the user.

        `busy` holds the addresses of the workers that have a task.
        """
        return []

    def waiting_notice(self) -> str:
        """The notice for the user while there is no worker."""
        return f"Waiting for workers: the scheduler at {self.address} has none. Add some: dask worker {self.address}"

    async def release(self) -> None:
        """End the workers. Unlike `close`, this is never cut short."""

    async def close(self) -> None:
        """Stop the scheduler."""
