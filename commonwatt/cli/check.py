"""`commonwatt check`."""

import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from commonwatt.cli.options import OffersFlag, SearchFlag, overrides
from commonwatt.cli.terminal import plain, table
from commonwatt.money import Money
from commonwatt.words import counted

if TYPE_CHECKING:
    from collections.abc import Mapping

    from commonwatt.game.arrays import Array
    from commonwatt.protocol.terms import Terms
    from commonwatt.scenario.model import Scenario, Unit
    from commonwatt.series import Series

_RUS_SHOWN = 20
_NOT_BLIND = ("search", "group_size", "price_budget")


def check(
    scenario: Annotated[Path, typer.Argument(help="A TOML file.")],
    offers: OffersFlag = None,
    search: SearchFlag = None,
) -> None:
    """Validate a scenario, and show what was read."""
    from commonwatt.scenario.loader import load
    from commonwatt.scenario.model import warning_of_no_trade

    loaded = load(scenario, overrides(offers, search))
    print(plain(f"{scenario} is valid."), table(_settings(loaded), left=2), sep="\n\n")
    rows = [
        ("RU", "generation (kWh)", "essential (kWh)", "k", "forecast"),
        *map(_ru, loaded.rus[:_RUS_SHOWN]),
    ]
    forecasts = any(unit.household and unit.household.forecasts for unit in loaded.rus)
    print(f"\n{table(rows if forecasts else [row[:-1] for row in rows])}")
    if len(loaded.rus) > _RUS_SHOWN:
        print(f"  and {len(loaded.rus) - _RUS_SHOWN:,} more")
    if idle := [
        key for key in _NOT_BLIND if key in loaded.market.model_fields_set and loaded.market.offers == "blind"
    ]:
        print(f"\nNo effect on a blind market, which always sweeps: {', '.join(idle)}.")
    if loaded.market.max_offer and loaded.market.offers != "blind":
        print("\nNo effect unless offers are blind: max_offer.")
    show_readings(loaded.readings)
    if warning := warning_of_no_trade(loaded):
        print(f"\nwarning: {warning}")


def warn_of_the_clock(terms: "Terms") -> None:
    from commonwatt.scenario.terms import warning_of_the_clock

    if warning := warning_of_the_clock(terms.calendar, terms.live):
        print(f"warning: {warning}", file=sys.stderr)


def warn_of_readings(readings: "Mapping[str, Series]") -> None:
    for place, series in readings.items():
        for warning in series.warnings:
            print(plain(f"warning: {place}: {warning}"), file=sys.stderr)


def show_readings(readings: "Mapping[str, Series]") -> None:
    for place, series in readings.items():
        remarks = [f"note: {note}" for note in series.notes] + [
            f"warning: {text}" for text in series.warnings
        ]
        print(f"\n{plain(place)}")
        for line in (series.description, *series.profile.splitlines(), *remarks):
            print(f"  {plain(line)}")


def _range(values: "Array") -> str:
    low, high = float(values.min()), float(values.max())
    return f"{low:.6g}" if low == high else f"{low:.6g} to {high:.6g}"


def _settings(scenario: "Scenario") -> list[tuple[str, str]]:
    from commonwatt.protocol.terms import lead_of
    from commonwatt.scenario.terms import groups_of

    calendar, market = scenario.calendar, scenario.market
    span = f"{calendar.local(0).isoformat()} to {calendar.local(calendar.slots).isoformat()}"
    ids = [unit.id for unit in scenario.rus]
    groups = f" in {counted(len(groups_of(market, ids)), 'group')}" if market.offers == "masked" else ""
    search = f"sweep in steps of {market.step:g}" if market.offers == "blind" else market.search
    if market.offers == "blind":
        groups = f", of which at least {market.min_sellers:,} must sell at the winning price"
        groups += f", and each may offer {market.max_offer:g} kWh a slot" if market.max_offer else ""
    money, panels = Money(scenario.currency), scenario.facility.generation
    if market.agreement.sets_price:
        search = f"at {money.price_rule(market.price)}"
    retail, feed_in = (money.prices(v.min(), v.max()) for v in (scenario.retail, scenario.feed_in))
    fee = f", fee {money.price(market.fee)}" if market.fee else ""
    own = "" if panels is None else f", generation {panels.sum():,.2f} kWh"
    horizon = f"{market.horizon}{' (auto)' * scenario.auto_horizon}"
    rows = [
        ("Name", scenario.name),
        ("Time", f"{counted(calendar.slots, 'slot')} of {calendar.minutes} minutes, {span}"),
        ("Market", f"{market.offers} offers, {search}, {market.cost} cost, horizon {horizon}"),
        ("Tariff", f"retail {retail}, feed-in {feed_in}{fee}"),
        ("SFC", f"demand {scenario.demand.sum():,.2f} kWh in all{own}, {scenario.behaviour}"),
    ]
    rows += [(party.capitalize(), behaviour) for party, behaviour in scenario.cheats.items()]
    if scenario.live:
        rows.append(("Live", f"each window opens {lead_of(market.lead, calendar):g} s ahead, once enrolled"))
    if battery := scenario.battery:
        rows.append(("Battery", f"{battery.capacity:g} kWh, {battery.power:g} kW, {battery.policy} policy"))
    return [*rows, ("RUs", f"{len(scenario.rus):,}{groups}")]


def _ru(unit: "Unit") -> tuple[str, ...]:
    if (home := unit.household) is None:
        return unit.name, "external", "", "", ""
    k = _range(home.k) + (f", blur {unit.blur:g}" if unit.blur else "")
    forecast = "history" if home.forecasts else "perfect"
    if home.forecast is not None:
        forecast = f"{home.forecast.sum():,.2f} kWh"
    return unit.name, f"{home.generation.sum():,.2f}", f"{home.essential.sum():,.2f}", k, forecast
