"""A party's memory, as its state machine sees it. The shell commits it before sending what a step returned."""

import json
from collections import defaultdict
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


class MemoryBooks:
    """Books without a file, for running machines against each other without a broker."""

    def __init__(self) -> None:
        self.tables: defaultdict[str, dict[int, str]] = defaultdict(dict)

    def get(self, table: str, key: int) -> Any:
        return json.loads(self.tables[table].get(key, "null"))

    def put(self, table: str, key: int, value: Any) -> None:
        self.tables[table][key] = json.dumps(value)

    def scan(self, table: str) -> Iterator[tuple[int, Any]]:
        return ((key, json.loads(value)) for key, value in sorted(self.tables[table].items()))

    def clear(self, table: str) -> None:
        self.tables[table].clear()
