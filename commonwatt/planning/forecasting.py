"""What is left of a plan's savings in a market, where homes must sell before they know what they will have."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from commonwatt.game.agreement import Agreement
from commonwatt.game.forecast import DAYS
from commonwatt.game.ru import outcome
from commonwatt.planning.bills import Building
from commonwatt.protocol.ru.household import Household
from commonwatt.protocol.units import PER_CENT
from commonwatt.scenario.model import Unit
from commonwatt.scenario.tables import Scheme

_MARKETS: tuple[Scheme, ...] = ("game", "fixed", "mid-market", "game-response")


class Forecasting(NamedTuple):
    """Savings against no sharing, in cents over the whole span."""

    scheme: Scheme
    """The leading one, or mid-market if that cannot run as a market."""
    facility_saving: float
    homes_saving: float
    shortfall_kwh: float


def forecasting(building: Building) -> Forecasting:
    scenario = building.scenario
    scheme = scenario.plan.scheme if scenario.plan.scheme in _MARKETS else "mid-market"
    homes = [_forecaster(unit, cuts_back=scheme == "game-response") for unit in scenario.rus]
    if scheme in ("fixed", "mid-market"):
        return _at_agreed_price(building, scheme, homes)
    record, totals = building.play(homes=homes), np.zeros(2)
    for fared in record.outcomes():
        totals += building.home_saving(fared).sum(), fared.shortfall_kwh.sum()
    return Forecasting(scheme, float(building.facility_saving(record).sum()), *totals.tolist())


def _forecaster(unit: Unit, cuts_back: bool) -> Household:
    """It keeps any forecast that the scenario gives it."""
    home = unit.household
    assert home and unit.load is not None
    if not cuts_back:
        home = replace(home, k=np.broadcast_to(0.0, len(unit.load)), essential=unit.load, acts_as_k=None)
    return home if home.forecasts else replace(home, history_days=np.full(1, float(DAYS)))


def _at_agreed_price(building: Building, scheme: Scheme, homes: list[Household]) -> Forecasting:
    """There is nothing to search for, so every slot is settled at once."""
    scenario, outlook = building.scenario, building.played.outlook
    agreement = Agreement(building.fixed_price if scheme == "fixed" else "mid-market", scenario.market.fee)
    ticks = agreement.ticks(scenario.retail, scenario.feed_in).astype(np.int64)
    slots = np.flatnonzero((ticks > 0) & (building.facility > 0))
    offers = np.zeros((len(homes), len(ticks)))
    for own, home in zip(offers, homes, strict=True):
        own[slots] = home.offers(slots, ticks[slots], outlook)
    price, supply = ticks / PER_CENT, offers.sum(axis=0)
    bought = np.clip(building.facility, 0.0, supply)
    share, totals = bought / np.where(supply > 0, supply, 1.0), np.zeros(2)
    for own, home in zip(offers, homes, strict=True):
        values = home.k, home.generation, home.essential, scenario.feed_in
        fared = outcome(*values, price, own, share, home.spare(price), scenario.retail)
        totals += fared.cash_gain.sum(), fared.shortfall_kwh.sum()
    return Forecasting(
        scheme, float(((scenario.retail - agreement.fee - price) * bought).sum()), *totals.tolist()
    )
