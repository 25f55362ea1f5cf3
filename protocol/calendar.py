"""The slots of a run. A slot is an index inside a party, and its start in UTC seconds on the wire."""

from bisect import bisect_left, bisect_right
from datetime import date, datetime
from functools import lru_cache
from zoneinfo import ZoneInfo

from pydantic import BaseModel, ConfigDict


class Calendar(BaseModel):
    """Evenly spaced slots. The time zone decides only where days and months begin."""

    model_config = ConfigDict(frozen=True, extra="forbid")

    start: int
    minutes: int
    slots: int
    timezone: str = "UTC"

    @property
    def seconds(self) -> int:
        return self.minutes * 60

    @property
    def hours(self) -> float:
        return self.minutes / 60

    def stamp(self, index: int) -> int:
        return self.start + index * self.seconds

    def stamps(self, slots: range) -> tuple[int, ...]:
        return tuple(range(self.stamp(slots.start), self.stamp(slots.stop), self.seconds))

    def index(self, stamp: int) -> int | None:
        """The slot that starts at exactly this time, if there is one."""
        index, rest = divmod(stamp - self.start, self.seconds)
        return index if rest == 0 and 0 <= index < self.slots else None

    def local(self, index: int) -> datetime:
        return datetime.fromtimestamp(self.stamp(index), ZoneInfo(self.timezone))

    def date(self, index: int) -> date:
        return self.local(index).date()

    def month(self, index: int) -> str:
        return self.date(index).isoformat()[:7]

    def day_of(self, index: int) -> range:
        """The run's slots that start on the same local day as this one."""
        day, slots = self.date(index).toordinal(), range(self.slots)
        first, end = (bisect_left(slots, d, key=lambda i: self.date(i).toordinal()) for d in (day, day + 1))
        return range(first, end)

    def days(self) -> list[int]:
        """Each slot's local day, as a number."""
        return [self.date(index).toordinal() for index in range(self.slots)]

    def months(self) -> dict[str, range]:
        """The run's slots by local calendar month, in order."""
        months, first = {}, 0
        while first < self.slots:
            month = self.month(first)
            end = bisect_left(range(self.slots), True, lo=first, key=lambda i: self.month(i) > month)
            months[month] = range(first, end)
            first = end
        return months


@lru_cache(maxsize=4)
def month_ends(calendar: Calendar) -> tuple[tuple[str, ...], tuple[int, ...]]:
    """The months' names, and the slot that follows each."""
    months = calendar.months()
    return tuple(months), tuple(slots.stop for slots in months.values())


def month_of(calendar: Calendar, index: int) -> str:
    months, ends = month_ends(calendar)
    return months[bisect_right(ends, index)]
