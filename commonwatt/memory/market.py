"""A whole run in memory, window by window. What the SFC decides is in `game/`, as for its agent."""

import logging
import time
from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np

from commonwatt.errors import InputError
from commonwatt.game.arrays import Array, Flags, Integers
from commonwatt.game.award import Purchases, award
from commonwatt.game.control import BatteryControl
from commonwatt.game.ru import Outcome, outcome
from commonwatt.game.search import Slot
from commonwatt.game.window import Buyer
from commonwatt.memory.blind import BlindInMemory
from commonwatt.memory.homes import Neighbourhood
from commonwatt.memory.pricing import Pricer, Pricing
from commonwatt.memory.rounds import RoundsInMemory
from commonwatt.protocol.ru.response import Response
from commonwatt.protocol.sfc.battery import settings_of
from commonwatt.protocol.units import MAX_PRICES, as_announced
from commonwatt.scenario.horizon import longest_sweep
from commonwatt.scenario.model import Scenario, warning_of_no_trade
from commonwatt.scenario.terms import search_of
from commonwatt.simulation.responses import with_responses

log = logging.getLogger("commonwatt.simulate")


@dataclass(frozen=True, eq=False)
class Record:
    """How a run in memory went. Arrays are by slot; `counted` and `offered` are by slot and RU."""

    scenario: Scenario
    custom: bool
    """Whether some RU had a response of the user's own."""
    price: Array
    battery: Array
    stored: Array
    purchases: Purchases
    rounds: Integers
    best_round: Array
    """NaN where there is none, as for `price`."""
    counted: Flags
    offered: Array
    left_out: dict[str, int]
    seconds: float

    @property
    def total_rounds(self) -> int:
        """A window takes as many as its longest search."""
        firsts = np.arange(0, len(self.rounds), self.scenario.market.horizon)
        return int(np.maximum.reduceat(self.rounds, firsts).sum())

    @property
    def degraded_slots(self) -> int:
        return int((~self.counted.all(axis=1)).sum())

    def outcomes(self) -> Iterator[Outcome]:
        """How each RU fared in each slot."""
        retail, feed_in, share = self.scenario.retail, self.scenario.feed_in, self.purchases.share
        for unit, counted, offered in zip(self.scenario.rus, self.counted.T, self.offered.T, strict=True):
            home, prices = unit.household, np.where(counted, self.price, np.nan)
            assert home
            own = home.k, home.generation, home.essential
            yield outcome(*own, feed_in, prices, offered, share, home.spare(prices), retail)


def refusals(scenario: Scenario) -> list[str]:
    """The places in a scenario that need the real protocol."""
    places = [f"[[ru]] {unit.name!r} external" for unit in scenario.rus if unit.household is None][:1]
    places += [f"[[ru]] {unit.name!r} behaviour" for unit in scenario.rus if unit.behaviour != "honest"][:1]
    if scenario.behaviour != "honest":
        places.append("[sfc] behaviour")
    places += [f"[{party}] behaviour" for party in scenario.cheats]
    if scenario.faults and scenario.faults.touch_messages:
        places.append("[faults]")
    return places


def settle(
    scenario: Scenario,
    responses: Mapping[str, Response] | None = None,
    pricing: Pricing | None = None,
    warn: bool = True,
) -> Record:
    began = time.perf_counter()
    _check(scenario, pricing)
    scenario, responders = with_responses(scenario, responses)
    calendar, market = scenario.calendar, scenario.market
    retail, feed_in = as_announced(scenario.retail), as_announced(scenario.feed_in)
    homes, pricer = (
        Neighbourhood(scenario, responders),
        None if pricing is None else Pricer(pricing, calendar),
    )
    control = BatteryControl(settings_of(scenario.battery), calendar) if scenario.battery else None

    demand, agreement = scenario.facility.net_demand, market.agreement

    def slot(i: int) -> Slot:
        return Slot(demand.item(i), retail.item(i), feed_in.item(i), market.margin, market.cost, agreement)

    method = "sweep" if pricer else search_of(market)
    buyer = Buyer(demand, slot, control, method, market.step, market.price_budget)
    search = (BlindInMemory if market.offers == "blind" else RoundsInMemory)(scenario, buyer, homes, pricer)
    length = market.horizon if responders or (control and control.learns) else search.longest_window
    price, battery, stored = np.zeros((3, calendar.slots))
    purchases = np.zeros((len(Purchases._fields), calendar.slots))
    for first in range(0, calendar.slots, length):
        window = range(first, min(first + length, calendar.slots))
        deals, at = search.negotiate(window), slice(window.start, window.stop)
        purchases[:, at] = bought = award(
            deals, demand[at], retail[at], feed_in[at], market.cost, agreement.fee
        )
        price[at], battery[at] = deals.price, deals.battery
        if control:
            stored[at] = control.run(window, deals.battery)
        homes.tell(window, deals.price, bought.share, feed_in[at])

    no_trade = warning_of_no_trade(scenario, responders) if warn and np.isnan(price).all() else None
    for warning in filter(None, (no_trade, pricer and pricer.warning)):
        log.warning("warning: %s", warning)
    return Record(
        scenario=scenario,
        custom=bool(responders),
        price=price,
        battery=battery,
        stored=stored,
        purchases=Purchases(*purchases),
        rounds=search.rounds,
        best_round=search.best_round,
        counted=homes.counted,
        offered=homes.offered,
        left_out=dict(search.left_out),
        seconds=time.perf_counter() - began,
    )


def _check(scenario: Scenario, pricing: Pricing | None) -> None:
    file = scenario.origin.label
    if places := refusals(scenario):
        cause = "needs the real protocol, and `simulate` sends no messages; use `run`, which goes through a broker"
        raise InputError(*(f"{file}: {place}: {cause}" for place in places))
    if pricing is None:
        return
    if not callable(pricing):
        raise InputError(
            f"pricing: should be a function from a slot's market to a price, not {pricing!r:.60}"
        )
    if scenario.market.agreement.sets_price:
        raise InputError(
            f'{file}: [market] price: a pricing function chooses the price, so leave this at "game"'
        )
    if (longest := longest_sweep(scenario)) > MAX_PRICES:
        raise InputError(
            f"{file}: [market] step: a pricing function sees a sweep of up to {longest:,} prices a slot, "
            f"and the limit is {MAX_PRICES:,}; use a larger step"
        )
