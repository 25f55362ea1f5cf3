"""A party's memory, as its state machine sees it. The shell commits it before sending what a step returned."""

from collections.abc import Iterator
from typing import Any, Protocol


class Books(Protocol):
    """Tables of JSON values under integer keys."""

    def get(self, table: str, key: int) -> Any:
        """The value, or None."""

    def put(self, table: str, key: int, value: Any) -> None: ...

    def scan(self, table: str) -> Iterator[tuple[int, Any]]:
        """Every row, in the order of its key."""

    def clear(self, table: str) -> None: ...
