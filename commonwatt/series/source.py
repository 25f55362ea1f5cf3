"""What the user says about a data file, and what the reader says back."""

import re
from dataclasses import dataclass, field
from typing import Annotated, Literal

from pydantic import BaseModel, ConfigDict, Field, StrictInt

from commonwatt.series.text import printable
from commonwatt.words import counted

Kind = Literal["generation", "energy", "price", "number"]
Gaps = Literal["error", "zero", "interpolate", "hold"]
Stamp = Literal["start", "end"]
DateOrder = Literal["day-first", "month-first", "year-first"]
Name = str | StrictInt
Wanted = str | int | float


class Source(BaseModel):
    """A scenario's `{ file = ..., column = ... }` table. The optional keys settle what a file leaves open."""

    model_config = ConfigDict(frozen=True, extra="forbid")

    file: str | Annotated[list[str], Field(min_length=1)]
    column: Name | Annotated[list[Name], Field(min_length=1)] | None = None
    unit: str | None = None
    scale: Annotated[float, Field(allow_inf_nan=False, ge=-1e12, le=1e12)] = 1.0
    timezone: str | None = None
    stamp: Stamp | None = None
    cumulative: bool | None = None
    where: dict[str, Wanted | Annotated[list[Wanted], Field(min_length=1)]] | None = None
    gaps: Gaps = "error"
    time_column: Name | None = None
    date_order: DateOrder | None = None
    decimal: Literal[".", ","] | None = None
    encoding: str | None = None
    sheet: Name | None = None
    block: Name | None = None

    @property
    def label(self) -> str:
        """`file`, for messages."""
        first, *others = [self.file] if isinstance(self.file, str) else self.file
        return first + f" and {counted(len(others), 'other')}" * bool(others)

    @property
    def kept(self) -> dict[str, list[Wanted]]:
        """`where`, with a list for each column."""
        return {name: v if isinstance(v, list) else [v] for name, v in (self.where or {}).items()}


@dataclass
class Remarks:
    """A note says what was assumed or changed. A warning says that the result may be wrong."""

    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    def of(self, file: str) -> "Remarks":
        """With the file's name beside each line's number, if it has a name."""

        def named(remarks: list[str]) -> list[str]:
            return [
                re.sub(r"\bline \d+", lambda line: f"{line[0]} of {printable(file)}", each, count=1)
                for each in remarks
            ]

        return Remarks(named(self.notes), named(self.warnings)) if file else self

    def extend(self, other: "Remarks") -> None:
        self.notes += [note for note in dict.fromkeys(other.notes) if note not in self.notes]
        self.warnings += [each for each in dict.fromkeys(other.warnings) if each not in self.warnings]
