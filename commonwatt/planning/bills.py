"""Every member's bill under each scheme, by month. Money is in cents, and a bill is positive when it is paid."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from commonwatt.errors import InputError
from commonwatt.game.agreement import mid_market
from commonwatt.game.arrays import Array, Values
from commonwatt.game.cost import grid_cost
from commonwatt.game.ru import Outcome
from commonwatt.memory.market import Record, settle
from commonwatt.planning.sharing import AMONG_ALL, NOISE, Pool
from commonwatt.protocol.ru.household import Household
from commonwatt.protocol.terms import BatteryTerms
from commonwatt.protocol.units import as_announced, blind_units
from commonwatt.scenario import checks
from commonwatt.scenario.model import Scenario, Unit
from commonwatt.scenario.problems import Problems
from commonwatt.scenario.tables import Scheme

_MOST_REFUSED = 20


class Meter(NamedTuple):
    """One home's series."""

    load: Array
    generation: Array
    retail: Array

    @property
    def net(self) -> Array:
        return self.load - self.generation


@dataclass(frozen=True)
class Bills:
    facility: Array
    """By month."""
    homes: Array
    """By home and month."""
    shared: Array
    """kWh, by slot."""
    shifted_kwh: float = 0.0
    """The consumption that the homes give up."""

    @property
    def total(self) -> float:
        return float(self.facility.sum() + self.homes.sum())


class Building:
    """It takes the homes one at a time, so that a crowd needs no table of homes by slots."""

    def __init__(self, scenario: Scenario) -> None:
        self.scenario, self.meters = scenario, _meters(scenario)
        self.months = scenario.calendar.months()
        self._firsts = np.array([slots.start for slots in self.months.values()])
        self.facility = scenario.facility.net_demand
        self._export, self._fee = np.maximum(scenario.feed_in, 0.0), scenario.market.fee
        self._mid_market = mid_market(scenario.retail, scenario.feed_in, self._fee)
        given = scenario.plan.fixed_price
        self.fixed_price = float(self._mid_market.mean()) if given is None else given
        self._surplus, self._sellers = np.zeros((2, scenario.calendar.slots))
        alone, per_kwh = [], blind_units(len(self.meters))
        for meter in self.meters:
            net = meter.net
            self._surplus += np.maximum(-net, 0.0)
            self._sellers += np.rint(net * per_kwh) < 0  # As a blind market counts them.
            alone.append(self._by_month(grid_cost(net, meter.retail, scenario.feed_in)))
        self._homes_alone = np.array(alone)

    def _by_month(self, values: Array) -> Array:
        return np.add.reduceat(values, self._firsts)

    def pool(self, scheme: Scheme, facility: Array) -> Pool:
        """`facility` is its net demand, with any battery's."""
        market, retail, export = self.scenario.market, self.scenario.retail, self._export
        prices: dict[Scheme, Values] = {
            "game": export + market.margin,
            "fixed": self.fixed_price,
            "supply-demand": export,
        }
        price = prices.get(scheme, self._mid_market)
        is_open = (price >= export - NOISE) & (price + self._fee <= retail + NOISE) & (scheme != "none")
        if scheme == "game" and market.offers == "blind":
            is_open &= self._sellers >= market.min_sellers
        pool = Pool(
            scheme,
            len(self.meters) + 1,
            self._fee,
            retail,
            export,
            price,
            is_open.astype(float),
            self._surplus,
        )
        if scheme not in AMONG_ALL:
            return pool
        most = pool.most(pool.offered(facility))
        return pool._replace(
            wanted=sum(pool.asked_by_home(home.net, home.retail, most) for home in self.meters)
        )

    def bills(self, scheme: Scheme) -> Bills:
        if scheme == "game-response":
            return self._with_response()
        pool = self.pool(scheme, self.facility)
        allocation, buys = pool.allocate(self.facility), scheme in AMONG_ALL
        saved = [self._by_month(pool.saving(allocation, home.net, home.retail, buys)) for home in self.meters]
        facility = self._by_month(facility_bill(pool, self.facility))
        return Bills(facility, self._homes_alone - saved, allocation.shared)

    def _with_response(self) -> Bills:
        record, scenario = self.play(), self.scenario
        gains, shifted = [], 0.0
        for fared in record.outcomes():
            gains.append(self._by_month(self.home_saving(fared)))
            shifted += float(fared.shifted_kwh.sum())
        alone = grid_cost(self.facility, scenario.retail, scenario.feed_in)
        facility = self._by_month(alone - self.facility_saving(record))
        return Bills(facility, self._homes_alone - gains, record.purchases.bought_kwh, shifted)

    def home_saving(self, fared: Outcome) -> Array:
        """On its bill, by slot. The comfort that it gives up is not counted."""
        return fared.cash_gain + self._export * fared.shifted_kwh

    def facility_saving(self, record: Record) -> Array:
        """By slot. The market's tariff is rounded, so its saving is taken, and not its cost."""
        tariff = map(as_announced, (self.scenario.retail, self.scenario.feed_in))
        return grid_cost(self.facility, *tariff) - record.purchases.cost

    @property
    def played(self) -> Scenario:
        """The scenario's market at the paper's price, with the capped cost and everyone present and honest."""
        scenario = self.scenario.with_market(price="game", cost="capped")
        if scenario.auto_horizon:  # Planning a battery anew in every slot of a year would take minutes.
            scenario = scenario.with_market(horizon=max(24 * 60 // scenario.calendar.minutes, 1))
        return replace(scenario, behaviour="honest", cheats={}, faults=None)

    def play(self, battery: BatteryTerms | None = None, homes: Sequence[Household] = ()) -> Record:
        """Unless `homes` take their place, the scenario's have perfect forecasts, like those of every scheme."""
        units = self.scenario.rus
        homes = homes or [
            replace(unit.household, forecast=None, history_days=None) for unit in units if unit.household
        ]
        rus = (
            replace(unit, household=home, behaviour="honest") for unit, home in zip(units, homes, strict=True)
        )
        scenario = replace(self.played, battery=battery, rus=tuple(rus))
        _check_playable(scenario)
        return settle(scenario, warn=False)


def facility_bill(pool: Pool, net: Array) -> Array:
    return grid_cost(net, pool.retail, pool.export) - pool.saving(pool.allocate(net), net, pool.retail)


def _meters(scenario: Scenario) -> list[Meter]:
    meters = [
        Meter(unit.load, home.generation, scenario.retail if home.retail is None else home.retail)
        for unit in scenario.rus
        if (home := unit.household) and unit.load is not None
    ]
    if len(meters) < len(scenario.rus):
        refusals = _refusals([unit for unit in scenario.rus if unit.load is None])
        raise InputError(*(f"{scenario.origin.label}: {refusal}" for refusal in refusals))
    return meters


def _refusals(units: list[Unit]) -> Iterator[str]:
    for unit in units[:_MOST_REFUSED]:
        remedy = "give it in place of k" if unit.household else "an external RU keeps it to itself"
        yield f"[[ru]] {unit.name!r} load: missing; a bill needs the home's measured load, so {remedy}"
    if len(units) > _MOST_REFUSED:
        yield f"[[ru]] load: missing in {len(units) - _MOST_REFUSED:,} more homes"


def _check_playable(scenario: Scenario) -> None:
    """A scenario with an agreed price was never held to the limits of a search. Those of messages do not apply."""
    problems, market = Problems(scenario.origin.label), scenario.market
    offers = "blind" if market.offers == "blind" else "direct"
    market = market.model_copy(update={"offers": offers, "horizon": 1})
    if limits := checks.check_sweep(market, len(scenario.rus), scenario.retail, scenario.feed_in, problems):
        checks.check_energy(limits, {}, scenario.facility, scenario.battery, scenario.calendar, problems)
    problems.raise_any()
