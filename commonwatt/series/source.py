"""What the user says about a data file, and what the reader says back."""

from dataclasses import dataclass, field
from typing import Annotated, Literal

from pydantic import BaseModel, ConfigDict, Field, StrictInt

Kind = Literal["generation", "energy", "price", "number"]
Gaps = Literal["error", "zero", "interpolate", "hold"]
Stamp = Literal["start", "end"]
DateOrder = Literal["day-first", "month-first", "year-first"]


class Source(BaseModel):
    """A scenario's `{ file = ..., column = ... }` table. The optional keys settle what a file leaves open."""

    model_config = ConfigDict(frozen=True, extra="forbid")

    file: str
    column: str | StrictInt | None = None
    unit: str | None = None
    scale: Annotated[float, Field(allow_inf_nan=False, ge=-1e12, le=1e12)] = 1.0
    timezone: str | None = None
    stamp: Stamp | None = None
    cumulative: bool | None = None
    where: dict[str, str | int | float] | None = None
    gaps: Gaps = "error"
    time_column: str | StrictInt | None = None
    date_order: DateOrder | None = None
    decimal: Literal[".", ","] | None = None
    encoding: str | None = None
    sheet: str | StrictInt | None = None


@dataclass
class Remarks:
    """A note says what was assumed or changed. A warning says that the result may be wrong."""

    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    def extend(self, other: "Remarks") -> None:
        self.notes += other.notes
        self.warnings += other.warnings
