"""`commonwatt plan`."""

import json
import textwrap
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from commonwatt.cli.check import warn_of_readings
from commonwatt.cli.options import Json
from commonwatt.cli.terminal import plain, progress_bar, quoted, table
from commonwatt.money import Money
from commonwatt.words import counted

if TYPE_CHECKING:
    from commonwatt.planning.assessment import Assessment

_WIDTH = 100


def plan(
    scenario: Annotated[Path, typer.Argument(help="A TOML file in which every home has a load.")],
    out: Annotated[
        Path | None, typer.Option(metavar="DIR", help="A new or empty folder. By default, one under runs/.")
    ] = None,
    as_json: Json = False,
) -> None:
    """Tell a building whether sharing is worth it, and for whom: bills under each scheme, and battery payback."""
    from commonwatt.planning.assessment import assess, span_of
    from commonwatt.planning.files import HOMES, PAGE, write_plan
    from commonwatt.planning.wording import about_forecasts, answer
    from commonwatt.scenario.loader import load

    loaded = load(scenario)
    warn_of_readings(loaded.readings)
    with progress_bar("Batteries") as progress:
        assessment = assess(loaded, progress)
    folder = write_plan(assessment, out)
    if as_json:
        print(json.dumps(assessment.as_dictionary(), indent=1))
        return
    money = Money(loaded.currency)
    files = [
        ("For the board:", quoted(folder / PAGE)),
        ("For each home alone:", quoted(folder / HOMES)),
        ("All figures, as CSV:", quoted(folder)),
    ]
    sections = (
        f"{plain(loaded.name)}: {counted(len(loaded.rus), 'home')}, {span_of(loaded)}",
        _schemes(assessment, money),
        _batteries(assessment, money),
        textwrap.fill(" ".join(answer(assessment)), _WIDTH),
        textwrap.fill(about_forecasts(assessment), _WIDTH, break_on_hyphens=False),
        table(files, left=2),
    )
    print(*filter(None, sections), sep="\n\n")


def _schemes(assessment: "Assessment", money: Money) -> str:
    from commonwatt.planning.wording import COMPARED_ONLY

    show = money.amount if money.currency else money.number
    rows: list[tuple[str, ...]] = [
        ("Scheme", "all bills", "facility saves", "homes save", "together", "shared (kWh)")
    ]
    for scheme, bills in assessment.bills.items():
        saved = assessment.savings[scheme]
        amounts = (bills.total, saved.facility, saved.homes.sum(), saved.total)
        rows.append(
            (scheme + " *" * (scheme in COMPARED_ONLY), *map(show, amounts), f"{bills.shared.sum():,.1f}")
        )
    shifted = assessment.bills["game-response"].shifted_kwh
    notes = [
        "* For comparison: Commonwatt can run only the others as a market.",
        f"game-response assumes that homes give up {shifted:,.1f} kWh of their consumption.",
    ]
    if not money.currency:
        notes.append("Money is in cents.")
    return "\n  ".join((f"{table(rows)}\n", *notes))


def _batteries(assessment: "Assessment", money: Money) -> str:
    rows = [
        (
            f"{each.capacity:g} kWh, {each.power:.4g} kW",
            money.amount(each.saving),
            "never" if each.payback_years is None else f"{each.payback_years:,.1f} years",
            money.amount(each.npv),
        )
        for each in assessment.batteries
    ]
    head = (f"Battery, under {assessment.lead}", "saves", "payback", "net present value")
    return table([head, *rows]) if rows else ""
