"""A plan's folder:

plan.html, schemes.csv, batteries.csv, days.csv    for everyone
homes/<id>.html                                    each for one home
plan.json, homes.csv, months.csv                   every home's bills, for whoever made the plan
"""

from collections.abc import Iterator
from pathlib import Path

import numpy as np

from commonwatt.output import atomic, claimed, write_csv
from commonwatt.planning.assessment import Assessment
from commonwatt.planning.batteries import Payback
from commonwatt.planning.board import board_page
from commonwatt.planning.energy import Day, Energy, Use
from commonwatt.planning.homes import HomePages, Months, months_of

PAGE = "plan.html"
HOMES = "homes"
_SPREAD = ("least_saving", "median_saving", "most_saving")
_SCHEME_COLUMNS = (
    *("scheme", "facility", "homes", "total", "facility_saving", "homes_saving", "saving", "shared_kwh"),
    *("shifted_kwh", *_SPREAD, "facility_share", *Use._fields),
)

Row = dict[str, object]


def write_plan(assessment: Assessment, out: Path | None) -> Path:
    energy = Energy(assessment)
    days = energy.typical_days()
    public = {
        "schemes.csv": (_SCHEME_COLUMNS, _schemes(assessment, energy)),
        "batteries.csv": (Payback._fields, (each._asdict() for each in assessment.batteries)),
        "days.csv": (("day", "hour", "load_kw", "generation_kw", "shared_kw"), _days(days)),
    }
    private = {
        "homes.csv": (("name", "scheme", "bill", "saving", "facility_share", "page"), _homes(assessment)),
        "months.csv": (("name", "month", *Months._fields), _months(assessment)),
    }
    with claimed(out, f"plan-{assessment.scenario.name}", "plan.json", assessment.as_dictionary()) as folder:
        for name, (columns, rows) in (*public.items(), *private.items()):
            write_csv(folder / name, columns, rows)
        (folder / HOMES).mkdir()
        pages = HomePages(assessment)
        for home, unit in enumerate(assessment.scenario.rus):
            with atomic(folder / _page_of(unit.id)) as file:
                file.write(pages.html(home))
        with atomic(folder / PAGE) as file:
            file.write(board_page(assessment, energy, days, public))
    return folder


def _page_of(ru: str) -> str:
    return f"{HOMES}/{ru}.html"


def _schemes(assessment: Assessment, energy: Energy) -> Iterator[Row]:
    for scheme, bills in assessment.bills.items():
        saved = assessment.savings[scheme]
        paid = bills.facility.sum(), bills.homes.sum(), bills.total
        savings = saved.facility, saved.homes.sum(), saved.total
        values = (
            scheme,
            *paid,
            *savings,
            bills.shared.sum(),
            bills.shifted_kwh,
            *saved.spread,
            saved.equal_share,
        )
        yield dict(zip(_SCHEME_COLUMNS, (*values, *energy.use(scheme)), strict=True))


def _days(days: list[Day]) -> Iterator[Row]:
    for day in days:
        for step, hour in enumerate(day.hours):
            yield {"day": day.name, "hour": hour} | {
                f"{name}_kw": kw[step] for name, kw in day.curves.items()
            }


def _homes(assessment: Assessment) -> Iterator[Row]:
    for home, unit in enumerate(assessment.scenario.rus):
        for scheme, saved in assessment.savings.items():
            yield {
                "name": unit.name,
                "scheme": scheme,
                "bill": assessment.bills[scheme].homes[home].sum(),
                "saving": saved.homes[home],
                "facility_share": saved.equal_share,
                "page": _page_of(unit.id),
            }


def _months(assessment: Assessment) -> Iterator[Row]:
    for home, unit in enumerate(assessment.scenario.rus):
        for month, row in zip(
            assessment.building.months, np.transpose(months_of(assessment, home)), strict=True
        ):
            yield {"name": unit.name, "month": month} | dict(zip(Months._fields, row, strict=True))
