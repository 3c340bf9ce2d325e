"""A place where Dask workers are found. Its coroutines run in the pool's own thread."""

from typing import Any


class ClusterManager:
    """By itself, a scheduler that somebody else started and will stop."""

    owns_workers = False  # whether the workers come and go at this run's word
    expected_slots = 0  # how many slots are sure to come

    def __init__(self, address: str = "", security: Any = None) -> None:
        self.address, self.security = address, security

    async def open(self) -> None:
        """Start a scheduler if need be, and set `address` and `security`."""

    async def maintain(self, wanted: int, busy: set[str]) -> list[str]:
        """Keep workers coming, for work that could fill `wanted` slots. Gives any notices."""
        return []

    def waiting_notice(self) -> str:
        """What to say while there is no worker."""
        return f"Waiting for workers: the scheduler at {self.address} has none. Add some: dask worker {self.address}"

    async def release(self) -> None:
        """End the workers. Unlike `close`, this is never cut short."""

    async def close(self) -> None:
        """Stop the scheduler."""
