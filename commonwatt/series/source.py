"""What the user says about a data file: the scenario's `{ file = ..., column = ... }` table."""

from typing import Annotated, Literal

from pydantic import BaseModel, ConfigDict, Field, StrictInt

Kind = Literal["generation", "energy", "price", "number"]
Gaps = Literal["error", "zero", "interpolate", "hold"]
DateOrder = Literal["day-first", "month-first", "year-first"]


class Source(BaseModel):
    """Only `file` is required. Each other key states something that the file leaves open."""

    model_config = ConfigDict(frozen=True, extra="forbid")

    file: str
    column: str | StrictInt | None = None
    unit: str | None = None
    scale: Annotated[float, Field(allow_inf_nan=False)] = 1.0
    timezone: str | None = None
    stamp: Literal["start", "end"] | None = None
    cumulative: bool | None = None
    where: dict[str, str | int | float] | None = None
    gaps: Gaps = "error"
    time_column: str | StrictInt | None = None
    date_order: DateOrder | None = None
    decimal: Literal[".", ","] | None = None
    encoding: str | None = None
    sheet: str | StrictInt | None = None
