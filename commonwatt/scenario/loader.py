"""From a scenario file to a `Scenario`, or to a list of all its problems."""

import gc
import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from datetime import UTC, datetime, time
from pathlib import Path
from typing import Any, TypeVar
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

from commonwatt.errors import InputError
from commonwatt.game.arrays import Array
from commonwatt.protocol.calendar import Calendar
from commonwatt.protocol.sfc.ledger import Facility
from commonwatt.protocol.terms import GRID, TRUSTEE, BatteryTerms, Offers, PeerBehaviour
from commonwatt.scenario import checks, names, tables
from commonwatt.scenario.document import PAPER, overridden, read_document
from commonwatt.scenario.faults import read_faults
from commonwatt.scenario.homes import Homes, check_behaviour
from commonwatt.scenario.horizon import fastest_horizon
from commonwatt.scenario.model import Origin, Scenario
from commonwatt.scenario.problems import Problems
from commonwatt.scenario.quantities import DEMAND, GENERATION, PRICE, Quantities

Heading = TypeVar("Heading", bound=tables.Heading)
Loadable = Scenario | str | os.PathLike[str] | Mapping[str, Any] | None
NO_LIVE_BATTERY = "a live market takes no battery, since it cannot measure how full one is"


def load(
    source: str | os.PathLike[str] | Mapping[str, Any] | None = None,
    overrides: Mapping[str, Any] | None = None,
) -> Scenario:
    """Read and check a scenario: a TOML file, a dictionary of the same shape, or by default the paper's case.

    `overrides` sets dotted keys, such as `{"market.offers": "masked", "ru.flat-1.k": 120}`.
    numpy and pandas values stand for numbers and lists. Raises `InputError` with every problem found.
    """
    return build(origin_of(source), overrides or {})


@contextmanager
def _collector_paused() -> Iterator[None]:
    """Data files become a great many short-lived rows. They hold no cycles, yet it would walk over them all."""
    if was_on := gc.isenabled():
        gc.disable()
    try:
        yield
    finally:
        if was_on:
            gc.enable()


def origin_of(source: str | os.PathLike[str] | Mapping[str, Any] | None) -> Origin:
    if isinstance(source, Mapping):
        return Origin(dict(source), "scenario", None, Path().absolute())
    if source is None:
        return Origin(read_document(PAPER), "the paper's case", None, Path().absolute())
    if not isinstance(source, str | os.PathLike):
        raise InputError(
            f"a scenario is loaded from a path or a dictionary, not from a {type(source).__name__}"
        )
    path = Path(source)
    return Origin(read_document(path), str(path), path.absolute(), path.absolute().parent)


@_collector_paused()
def build(origin: Origin, overrides: Mapping[str, Any]) -> Scenario:
    origin, problems = (
        replace(origin, document=overridden(origin.document, overrides)),
        Problems(origin.label),
    )
    top, calendar, market = read_heading(tables.Top, origin.document, problems)
    offers = market.offers if market else None
    homes = Homes(top.ru or [], offers, problems)
    checks.check_size(homes.members.count, calendar, problems)

    quantities = Quantities(origin.folder, calendar, top.seed, problems, origin.readings)
    homes.read(quantities)  # RUs draw first, so that drawing the demand too leaves them as they were.
    retail = feed_in = facility = sfc = battery = None
    peers = {TRUSTEE: read_trustee(top.trustee, offers, "[trustee]", problems)}
    if top.grid is not None:
        retail, feed_in, peers[GRID] = read_grid(top.grid, quantities, offers, "[grid]", problems)
    if top.sfc is not None:
        sfc, facility, battery = read_sfc(top.sfc, quantities, offers, "[sfc]", problems, top.live)
    homes.blur(quantities)  # Last, so that it changes no other draw.
    rus = homes.units(feed_in)
    if market:
        checks.check_market(market, homes.members, problems)
    if market and calendar:
        checks.check_orders(market, [unit.id for unit in rus], calendar, problems)
    if market and calendar and retail is not None and feed_in is not None:
        limits = checks.check_sweep(market, homes.members.count, retail, feed_in, problems)
        if limits:
            checks.check_energy(limits, homes.values, facility, battery, calendar, problems)
    faults = (
        read_faults(
            top.faults, {ru.name: ru.id for ru in rus} if homes.members.known else None, calendar, problems
        )
        if top.faults
        else None
    )
    plan = _plan(top.plan, problems)
    problems.raise_any()
    assert calendar and market and sfc and facility and retail is not None and feed_in is not None
    scenario = Scenario(
        name=top.name or (names.from_file(origin.path) if origin.path else "scenario"),
        calendar=calendar,
        market=market,
        retail=retail,
        feed_in=feed_in,
        facility=facility,
        behaviour=sfc.behaviour,
        battery=battery,
        rus=rus,
        readings=quantities.readings,
        path=origin.path,
        overridden=tuple(overrides),
        origin=origin,
        plan=plan,
        faults=faults,
        currency=top.currency,
        auto_horizon=top.auto_horizon,
        live=top.live,
        cheats={party: behaviour for party, behaviour in peers.items() if behaviour != "honest"},
    )
    return scenario.with_market(horizon=fastest_horizon(scenario)) if top.auto_horizon else scenario


def read_heading(
    model: type[Heading], document: Mapping[str, Any], problems: Problems
) -> tuple[Heading, Calendar | None, tables.Market | None]:
    """The top of a file, with its [time] and [market] where those are good. A horizon of "auto" is 1 so far."""
    if not document:
        problems.add("", "is empty; `commonwatt init DIR` writes a scenario to start from")
        problems.raise_any()
    top, bad_top = problems.table(model, document, "")
    if top.name and (cause := names.objection(top.name)):
        problems.add("name", cause)
    calendar = None if "time" in bad_top else _calendar(top.time, problems)
    keys = top.market | {"horizon": 1} if top.auto_horizon else top.market
    market, bad = problems.table(tables.Market, keys, "[market]")
    if top.live and market.offers != "blind" and not bad:
        problems.add("[time] live", f'needs [market] offers = "blind", not "{market.offers}"')
    return top, calendar, None if bad or "market" in bad_top else market


def read_grid(
    raw: Mapping[str, Any], quantities: Quantities, offers: Offers | None, place: str, problems: Problems
) -> tuple[Array | None, Array | None, PeerBehaviour]:
    """The retail and feed-in prices, and its behaviour."""
    grid, bad = problems.table(tables.Grid, raw, place)
    check_behaviour(grid.behaviour, offers, place, problems)
    retail = None if "retail" in bad else quantities.one(grid.retail, PRICE, f"{place} retail")
    feed_in = None if "feed_in" in bad else quantities.one(grid.feed_in, PRICE, f"{place} feed_in")
    return retail, feed_in, grid.behaviour


def read_trustee(
    raw: Mapping[str, Any], offers: Offers | None, place: str, problems: Problems
) -> PeerBehaviour:
    trustee, _ = problems.table(tables.Trustee, raw, place)
    check_behaviour(trustee.behaviour, offers, place, problems)
    return trustee.behaviour


def read_sfc(
    raw: Mapping[str, Any],
    quantities: Quantities,
    offers: Offers | None,
    place: str,
    problems: Problems,
    live: bool,
) -> tuple[tables.Sfc, Facility | None, BatteryTerms | None]:
    sfc, bad = problems.table(tables.Sfc, raw, place)
    if sfc.behaviour in ("tamper", "steer"):
        check_behaviour(sfc.behaviour, offers, place, problems)
    demand = None if "demand" in bad else quantities.one(sfc.demand, DEMAND, f"{place} demand")
    generation = None
    if "generation" in sfc.model_fields_set:
        generation = quantities.one(sfc.generation, GENERATION, f"{place} generation")
    panels = generation if generation is not None and generation.any() else None
    inner = "[sfc.battery]" if place else "[battery]"
    if live and sfc.battery is not None:
        problems.add(inner, NO_LIVE_BATTERY)
    battery = None if sfc.battery is None else _battery(sfc.battery, inner, problems)
    return sfc, None if demand is None else Facility(demand, panels), battery


def _plan(raw: dict[str, Any], problems: Problems) -> tables.Plan:
    plan, _ = problems.table(tables.Plan, raw, "[plan]")
    if plan.batteries and raw.get("battery_cost") is None:
        problems.add("[plan] battery_cost", "missing; give the installed cost in cents per kWh of capacity")
    return plan


def _calendar(raw: dict[str, Any], problems: Problems) -> Calendar | None:
    table, bad = problems.table(tables.Time, raw, "[time]")
    try:
        zone = ZoneInfo(table.timezone)
    except (ZoneInfoNotFoundError, ValueError, OSError):
        problems.add("[time] timezone", f"{table.timezone!r} is not a zone's name, such as 'Europe/London'")
        return None
    try:
        start = datetime.fromisoformat(table.start) if isinstance(table.start, str) else table.start
    except ValueError:
        problems.add("[time] start", f"should be a time such as 2024-06-01T00:00:00, not {table.start!r}")
        return None
    if not isinstance(start, datetime):
        start = datetime.combine(start, time())
    if not 1971 <= start.year <= 2999 or start.microsecond:
        problems.add("[time] start", "should be in the years 1971 to 2999, and in whole seconds")
        return None
    if start.tzinfo is None:
        start = start.replace(tzinfo=zone)
        if start.utcoffset() != start.replace(fold=1).utcoffset():
            problems.add(
                "[time] start", f"clocks in {table.timezone} skip or repeat this time; add its offset"
            )
            return None
    stamp = int(start.astimezone(UTC).timestamp())
    return None if bad else Calendar(start=stamp, minutes=table.minutes, slots=table.slots, timezone=zone.key)


def _battery(raw: dict[str, Any], place: str, problems: Problems) -> BatteryTerms | None:
    table, bad = problems.table(tables.Battery, raw, place)
    if bad & {"capacity", "power"}:
        return None
    target = table.capacity if table.charge_target is None else table.charge_target
    battery = BatteryTerms.model_validate(dict(table) | {"charge_target": target})
    for key in ("initial", "charge_target"):
        if getattr(battery, key) > battery.capacity:
            problems.add(f"{place} {key}", f"is above the capacity of {battery.capacity:g} kWh")
    if battery.discharge_target > target:
        problems.add(f"{place} discharge_target", f"is above the charge target of {target:g} kWh")
    below, above = battery.charge_below, battery.discharge_above
    if below != "auto" and above != "auto" and below > above:
        cause = f"{below:g} is above discharge_above, {above:g}, so it would charge and discharge at once"
        problems.add(f"{place} charge_below", cause)
    return battery
