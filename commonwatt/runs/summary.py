"""`summary.json`: a run's totals. It is written last, so it marks a finished run. Money is in cents."""

import json
from pathlib import Path
from typing import Any, Literal

from pydantic import BaseModel, ConfigDict

from commonwatt.agents.folder import FolderError, read_json
from commonwatt.errors import InputError
from commonwatt.output import atomic


class _Record(BaseModel):
    model_config = ConfigDict(frozen=True, allow_inf_nan=False)


class Dispute(_Record):
    """A group whose invoices for a month do not add up to what the SFC owes it.

    In a blind market: bills that do not, or with an RU's id as `group`, that RU's impossible bill.
    """

    month: str
    group: str
    owed: float
    invoiced: float


class Clearing(_Record):
    """How the grid's check of each group's monthly invoices came out."""

    agreed: int
    disputed: list[Dispute]
    missing: int
    paid: float
    differing: list[Dispute] = []
    """Blind: each RU, as `group`, whose invoice is not its bill. It is `owed` the bill."""


class Cases(_Record):
    """What the SFC pays with and without its battery and the game."""

    grid_only: float
    battery_only: float
    game_only: float | None
    """None where some RU's offers do not follow from its folder."""
    both: float


class Injected(_Record):
    """What the scenario's `[faults]` did."""

    deliveries: int = 0
    lost: int = 0
    duplicated: int = 0
    reordered: int = 0
    delayed: int = 0
    offline_ru_slots: int = 0


class Summary(_Record):
    version: Literal[1] = 1
    name: str
    offers: str
    search: str
    rus: int
    slots: int
    price: float | None
    """The mean price paid to RUs, weighted by energy. None if there was no trade."""
    best_round: int | None
    cost: float
    baseline_cost: float
    bought_kwh: float
    grid_kwh: float
    rounds: int
    messages: int
    degraded_slots: int
    failed_checks: int = 0
    abandoned_attempts: int = 0
    left_out: dict[str, int]
    dropped: dict[str, int]
    filled_slots: dict[str, int]
    incomplete_books: list[str]
    """The names of RUs that lack an award."""
    clearing: Clearing
    cases: Cases | None
    market_seconds: float
    faults: Injected | None
    seconds: float

    @property
    def complete(self) -> bool:
        """Whether every RU has every award, and the grid every invoice."""
        return not self.incomplete_books and not self.clearing.missing

    def fields(self) -> dict[str, Any]:
        """As they were written: an earlier release made no checks, so it must not seem that none failed."""
        lacking = {"failed_checks", "abandoned_attempts"} - self.model_fields_set
        fields = self.model_dump(exclude=lacking)
        if lacking:
            del fields["clearing"]["differing"]
        return fields


def write_summary(path: Path, summary: Summary) -> None:
    with atomic(path) as file:
        file.write(json.dumps(summary.fields(), indent=1) + "\n")


def read_summary(path: Path) -> Summary:
    try:
        return read_json(path, Summary)
    except FolderError as error:
        raise InputError(str(error)) from None


def complete_summary(path: Path) -> Summary | None:
    """The summary of a run with no work left. None if it is absent or damaged, since the books can give another.

    One of an unknown version is refused instead: it must not be written over.
    """
    try:
        summary = read_summary(path)
    except InputError:
        if _has_other_version(path):
            raise
        return None
    return summary if summary.complete else None


def _has_other_version(path: Path) -> bool:
    try:
        return bool(json.loads(path.read_bytes())["version"] != 1)
    except (OSError, ValueError, LookupError, TypeError, RecursionError):
        return False
