"""A statement as files: a page with a chart, and CSV by month or by slot."""

from collections.abc import Sequence
from datetime import datetime, time
from itertools import takewhile
from operator import attrgetter
from pathlib import Path

from pydantic import BaseModel

from commonwatt.charts import page
from commonwatt.errors import InputError
from commonwatt.joining.figures import (
    GridStatement,
    LiveOpened,
    Opened,
    Payment,
    RuMonth,
    RuStatement,
    SfcMonth,
    SfcStatement,
    Statement,
    TrusteeStatement,
)
from commonwatt.joining.files import writing
from commonwatt.joining.layout import CHARTED, TITLE, preamble, sections, title
from commonwatt.money import Money
from commonwatt.output import atomic, write_csv

_SLOTS_CHARTED = 200
"""A longer chart has a value for each day."""
_LATER_COLUMNS = ("cash_gain", "mean_price", "generation_kwh", "fees", "billed", "shortfall_kwh")
"""An earlier release's CSV lacks these, which come last, and is a statement all the same."""


def _chart_by_month(s: RuStatement) -> page.Chart:
    money, months = Money(s.currency), [each.month for each in s.months]

    def amounts(key: str) -> list[float | None]:
        return [cents and cents / money.cents for cents in map(attrgetter(key), s.months)]

    bars = [page.Series(label, months, amounts(key), "bar") for key, label in CHARTED["ru"].items()]
    return page.Chart("Month", f"{money.unit} a month", bars)


def _chart(s: Statement) -> page.Chart:
    money, calendar = Money(s.currency), s.calendar
    daily = s.settled_slots > _SLOTS_CHARTED and s.role != "trustee"  # A price is not to be added up.
    times = [
        datetime.combine(calendar.date(slot), time()) if daily else calendar.local(slot)
        for slot in range(s.settled_slots)
    ]
    scale = 1 if s.role == "grid" else money.cents
    series = []
    for key, label in CHARTED[s.role].items():
        sums: dict[datetime, float | None] = dict.fromkeys(times)
        for when, value in zip(times, s.by_slot[key], strict=True):
            if value is not None:  # The hour that the clocks repeat is one place on the axis.
                sums[when] = value / scale + (0.0 if s.role == "trustee" else sums[when] or 0.0)
        few = len(sums) < 3
        x = [f"{when:%Y-%m-%d %H:%M}" for when in sums] if few else sorted(sums)
        y = [sums[when] for when in sorted(sums)]
        series.append(page.Series(label, x, y, "bar" if few else "step"))
    unit = "kWh" if s.role == "grid" else money.unit
    y_title = f"{unit} per kWh" if s.role == "trustee" else f"{unit} a {'day' if daily else 'slot'}"
    return page.Chart(f"Time in {calendar.timezone}", y_title, series)


def write_page(s: Statement, path: Path) -> None:
    parts: list[page.Part] = [page.paragraph(line, "source") for line in preamble(s)]
    for number, section in enumerate(sections(s)):
        parts += [page.heading(section.heading), *map(page.paragraph, section.notes)]
        if number == 0 and s.settled_slots:
            parts.append(_chart_by_month(s) if isinstance(s, RuStatement) else _chart(s))
        if section.rows:
            parts.append(page.table(section.rows, "words" if number else "narrow"))
    _replaceable(path, f"<title>{TITLE}")
    with writing(path), atomic(path) as file:
        file.write(page.render(title(s), parts))


def write_rows(s: Statement, path: Path) -> None:
    model: type[BaseModel]
    rows: Sequence[BaseModel]
    if isinstance(s, RuStatement | SfcStatement):
        model, rows = RuMonth if isinstance(s, RuStatement) else SfcMonth, s.months
    elif isinstance(s, GridStatement):
        model, rows = Payment, s.payments
    else:
        assert isinstance(s, TrusteeStatement)
        model, rows = LiveOpened if s.live else Opened, s.opened
    columns = [name for name in model.model_fields if name != "payable"]  # The rows hold exact cents.
    _replaceable(path, ",".join(name for name in columns if name not in _LATER_COLUMNS))
    with writing(path):
        write_csv(path, columns, map(dict, rows))


def write_slots(s: Statement, path: Path) -> None:
    columns = ["start", *s.by_slot]
    starts = (s.calendar.local(slot).isoformat() for slot in range(s.settled_slots))
    rows = zip(starts, *s.by_slot.values(), strict=True)
    earlier = takewhile(lambda name: name != "shortfall_kwh", columns)
    _replaceable(path, ",".join(columns) + "\n", ",".join(earlier) + "\n")
    with writing(path):
        write_csv(path, columns, (dict(zip(columns, row, strict=True)) for row in rows))


def _replaceable(path: Path, *marks: str) -> None:
    """A statement may be brought up to date, but takes the place of no other file."""
    with writing(path):
        if path.is_dir() or not path.parent.is_dir():
            raise InputError(f"{path}: should name a file in a folder that exists")
        if not path.exists():
            return
        if path.is_file():
            with path.open("rb") as file:
                if not (head := file.read(4096)) or any(mark.encode() in head for mark in marks):
                    return
    raise InputError(f"{path}: already exists, and is not a statement; choose another name")
