"""Three ways to settle a scenario: agents on a broker, the same market in memory, or the exact solver."""

import tempfile
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from itertools import accumulate, pairwise
from pathlib import Path
from typing import Any, Literal, NamedTuple

import numpy as np

from commonwatt.agents.folder import STORE
from commonwatt.agents.store import reading
from commonwatt.errors import RunError
from commonwatt.game.arrays import Array
from commonwatt.game.dispatch import daily_plans
from commonwatt.game.equilibrium import blind, blind_curve, supply
from commonwatt.game.pricing import Deal, deal_of, group_prices
from commonwatt.game.search import Curve, Slot
from commonwatt.memory.market import settle
from commonwatt.memory.pricing import Pricing
from commonwatt.protocol.ru.household import stacked
from commonwatt.protocol.ru.response import Response
from commonwatt.protocol.ru.sales import sales_in
from commonwatt.protocol.sfc.battery import settings_of
from commonwatt.runs.folder import RunFolder
from commonwatt.scenario.model import Scenario
from commonwatt.scenario.terms import groups_of
from commonwatt.simulation import api
from commonwatt.simulation.comparison import slots_of

Solver = Literal["memory", "broker", "exact"]
PriceGroups = Literal["single", "group", "ru"]
SOURCES = {
    "broker": "agents on the broker",
    "memory": "the market in memory, without a broker",
    "exact": "the exact solver, without a broker",
}

_TIMEOUT = 120.0
"""Seconds. Runs share the processor, and a slow RU that was left out would pass for a result."""
_CURVE_PRICES = 48


class Homes(NamedTuple):
    """The RUs' values, as slots by RUs."""

    k: Array
    stated_k: Array
    generation: Array
    essential: Array


@dataclass(frozen=True)
class Trades:
    """How a run settled. `cost` and `battery` are by slot; the other arrays are slots by RUs."""

    cost: Array
    battery: Array
    prices: Array
    """NaN where the RU did not trade."""
    offers: Array
    shares: Array
    rounds: int | None = None
    degraded_slots: int = 0
    audit: dict[str, Any] | None = None


def homes_of(scenario: Scenario) -> Homes:
    return Homes(*stacked([unit.household for unit in scenario.rus if unit.household], *Homes._fields))


def with_long_timeout(scenario: Scenario) -> Scenario:
    """Unless the scenario sets its own, or has faults that the SFC must wait out."""
    if scenario.market.timeout or scenario.faults:
        return scenario
    return scenario.with_market(timeout=_TIMEOUT)


def on_broker(
    scenario: Scenario,
    scratch: Path | None = None,
    responses: Mapping[str, Response] | None = None,
    audit: bool = False,
) -> Trades:
    """Run the market in a folder that is then removed, and keep what each RU's own books say."""
    with tempfile.TemporaryDirectory(prefix="commonwatt-", dir=scratch) as folder:
        result = api.run(with_long_timeout(scenario), out=folder, trace=audit, workers=1, responses=responses)
        if behind := result.summary["incomplete_books"]:
            raise RunError(f"{behind[0]} left before the last award, so it cannot be scored")
        sales = [_sales(RunFolder(Path(folder)).party(unit.id).path) for unit in scenario.rus]
        cost, battery = (np.array([row[key] for row in result.slots]) for key in ("cost", "battery_kwh"))
        audited = result.audit() if audit else None
    prices, offers, shares = np.stack(sales, axis=2)
    summary = result.summary
    return Trades(
        cost, battery, prices, offers, shares, summary["rounds"], summary["degraded_slots"], audited
    )


def _sales(folder: Path) -> Array:
    with reading(folder / STORE) as books:
        sales = sales_in(books)
    return np.array([sales.prices, sales.offered, sales.shares])


def in_memory(
    scenario: Scenario, responses: Mapping[str, Response] | None, pricing: Pricing | None
) -> Trades:
    record = settle(scenario, responses, pricing)
    prices, shares = np.where(record.counted, record.price[:, None], np.nan), record.purchases.share[:, None]
    cost, rounds = record.purchases.cost, record.total_rounds
    return Trades(cost, record.battery, prices, record.offered, shares, rounds, record.degraded_slots)


def exactly(scenario: Scenario, pricing: PriceGroups | None = None) -> Trades:
    """What an SFC that knew every offer in advance would settle on.

    A blind market keeps to its candidate prices and `min_sellers`, unless ways of `pricing` are being compared.
    """
    homes, market, groups = homes_of(scenario), scenario.market, _price_groups(scenario, pricing or "single")
    rules = (market.step, market.min_sellers) if market.offers == "blind" and not pricing else None

    def curve(slot: Slot, k: Array, generation: Array, essential: Array) -> Curve:
        if rules:
            return blind_curve(slot, k, generation, essential, *rules)
        prices = np.geomspace(slot.lowest, slot.highest, _CURVE_PRICES) if slot.tradable else np.empty(0)
        return Curve(prices, supply(prices, k, generation, essential))

    def deal(slot: Slot, k: Array, generation: Array, essential: Array) -> Deal:
        if rules:
            return deal_of(slot, groups, [blind(slot, k, generation, essential, *rules)], len(k))
        return group_prices(slot, k, generation, essential, groups)

    values = homes.stated_k, homes.generation, homes.essential
    battery = _battery(scenario, map(curve, slots_of(scenario), *values))
    deals = map(deal, slots_of(scenario, battery), *values)
    prices, offers, shares, cost = map(np.array, zip(*deals, strict=True))
    return Trades(cost, battery, prices, offers, shares)


def _price_groups(scenario: Scenario, pricing: PriceGroups) -> list[slice]:
    if pricing == "single":
        return [slice(None)]
    market = scenario.market.model_copy(update={"offers": "masked" if pricing == "group" else "direct"})
    sizes = map(len, groups_of(market, [unit.id for unit in scenario.rus]).values())
    return [slice(*ends) for ends in pairwise(accumulate(sizes, initial=0))]


def _battery(scenario: Scenario, curves: Iterable[Curve]) -> Array:
    calendar = scenario.calendar
    if scenario.battery is None:
        return np.zeros(calendar.slots)
    known = list(curves) if scenario.battery.policy == "optimal" else [None] * calendar.slots
    return daily_plans(
        settings_of(scenario.battery), slots_of(scenario), calendar.days(), calendar.hours, known
    )
