"""How much of a perfect forecast's gain is kept with `forecast = "history"`. It reads ../shared in place.

Run: python benchmarks/forecast.py

The market is the blind Fontana year, a day ahead. How far a home looks back was chosen on the even months, and is
reported on the odd ones.
"""

import time
from dataclasses import replace
from pathlib import Path

import numpy as np

import commonwatt
from commonwatt.game.cost import grid_cost
from commonwatt.game.forecast import DAYS
from commonwatt.memory.market import settle

YEAR = Path(__file__).parents[2] / "shared" / "scenarios" / "fontana-year.toml"


def load(forecast, essential_share=1):
    keys = {"market.offers": "blind", "ru.essential_share": essential_share, "ru.forecast": forecast}
    return commonwatt.load(YEAR, keys)


def with_homes(scenario, change):
    rus = (
        replace(unit, household=replace(unit.household, **change(unit.household))) for unit in scenario.rus
    )
    return replace(scenario, rus=tuple(rus))


def mean_surplus(home):
    """Of the last 14 days at each hour: what a home offers if it ignores the risk."""
    by_day = np.maximum(home.generation - home.essential, 0).reshape(-1, 24)
    means = [by_day[max(day - 14, 0) : day].sum(axis=0) / min(max(day, 1), 14) for day in range(len(by_day))]
    return {"forecast": np.ravel(means)}


class Gains:
    """In dollars. `sfc` is by slot, and the others are by home and slot."""

    def __init__(self, scenario):
        began = time.perf_counter()
        record = settle(scenario)
        self.seconds = time.perf_counter() - began
        self.alone = grid_cost(scenario.demand, scenario.retail, scenario.feed_in) / 100
        self.sfc = self.alone - record.purchases.cost / 100
        fared = list(record.outcomes())
        self.homes = np.array([each.cash_gain for each in fared]) / 100
        self.sold, self.short = np.array([(each.sold_kwh, each.shortfall_kwh) for each in fared]).swapaxes(
            0, 1
        )

    def total(self, slots):
        return self.sfc[slots].sum() + self.homes[:, slots].sum()

    def row(self, label, perfect, slots=slice(None)):
        homes = self.homes[:, slots].sum(axis=1)
        print(
            f"{label:<34} SFC {self.sfc[slots].sum() / self.alone[slots].sum():6.1%}"
            f"   homes ${homes.sum():z7,.0f}, least ${homes.min():z7,.2f}"
            f"   shortfall {self.short[:, slots].sum() / self.sold[:, slots].sum():5.1%}"
            f"   kept {self.total(slots) / perfect.total(slots):6.1%}   {self.seconds:.2f} s"
        )


def main():
    known, history = load("perfect"), load("history")
    perfect, ours = Gains(known), Gains(history)
    even = np.array([known.calendar.date(slot).month % 2 == 0 for slot in range(known.calendar.slots)])
    print("The even months, to choose by")
    for days in (7, 14, 21, 28, 42, 56):
        varied = with_homes(history, lambda home, days=days: {"history_days": np.full(1, days)})
        Gains(varied).row(f"  {days} days", perfect, even)
    print("The odd months")
    perfect.row("  perfect", perfect, ~even)
    ours.row(f"  history of {DAYS} days", perfect, ~even)
    print("The year, essential_share = 1")
    perfect.row("  perfect", perfect)
    Gains(with_homes(known, mean_surplus)).row("  the mean of 14 days", perfect)
    ours.row("  history", perfect)
    print("The year, essential_share = 0.5")
    perfect = Gains(load("perfect", 0.5))
    perfect.row("  perfect", perfect)
    Gains(load("history", 0.5)).row("  history", perfect)


if __name__ == "__main__":
    main()
