"""The SFC's battery in the live market. It sees the tariff and the offers, and never an RU's data."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from commonwatt.game.battery import Battery
from commonwatt.game.blind_battery import MEMORY, expected_supply, revise
from commonwatt.game.dispatch import Outlook, Settings, plan
from commonwatt.game.search import Curve, Slot
from commonwatt.protocol.books import BatteryState
from commonwatt.protocol.sfc.supply import SlotSupply
from commonwatt.protocol.terms import BatteryTerms, Terms
from commonwatt.protocol.units import to_cents


def settings_of(terms: BatteryTerms) -> Settings:
    values = terms.model_dump()
    return Settings(Battery(values.pop("capacity"), values.pop("power"), values.pop("efficiency")), **values)


class BatteryControl:
    def __init__(self, battery: BatteryTerms, terms: Terms) -> None:
        self._settings, self._calendar = settings_of(battery), terms.calendar
        self.learns = battery.policy == "optimal"
        """Whether its plan depends on the RUs' offers."""
        self._opened: dict[int, list[tuple[float, float] | None]] = {}
        """Blind: the last few prices and totals for each minute of the day. None is no trade."""
        self.level = self._day_level = battery.initial
        self._curves: dict[int, Curve] = {}
        """The latest supply curve for each minute of the day."""

    def span(self, window: range) -> range:
        """The slots whose tariff a plan for this window needs: through to the end of the next day."""
        end = self._calendar.day_of(window[-1]).stop
        if end < self._calendar.slots:
            end = self._calendar.day_of(end).stop
        return range(self._calendar.day_of(window.start).start, end)

    def _outlook(
        self, window: Sequence[SlotSupply], slot_at: Callable[[int], Slot]
    ) -> tuple[Outlook, list[int]]:
        """With the supply that earlier windows lead it to expect. Also each slot's minute of the day."""
        span = self.span(range(window[0].index, window[-1].index + 1))
        first = window[0].index - span.start
        times = [self._calendar.local(index) for index in span]
        minutes = [time.hour * 60 + time.minute for time in times]
        known = self._curves | {minute: expected_supply(results) for minute, results in self._opened.items()}
        outlook = Outlook(
            self._calendar.hours,
            [slot_at(index) for index in span],
            [time.toordinal() for time in times],
            first,
            len(window),
            self.level,
            self._day_level if first else self.level,
            [known.get(minute) for minute in minutes],
        )
        return outlook, minutes

    def plan_ahead(self, window: Sequence[SlotSupply], slot_at: Callable[[int], Slot]) -> Callable[[], None]:
        """Set the battery before any offer. Returns a function that revises it once a blind window is opened."""
        outlook, _ = self._outlook(window, slot_at)
        declared = plan(self._settings, outlook)
        for supply, kwh in zip(window, declared.tolist(), strict=True):
            supply.set_battery(kwh)

        def after_opening() -> None:
            bought = np.array([max(min(each.sums.sum(), each.slot.demand), 0.0) for each in window])
            for supply, kwh in zip(
                window, revise(self._settings, outlook, declared, bought).tolist(), strict=True
            ):
                supply.battery = kwh  # The demand that was pinned, and so what RUs sell, stays as it is.

        return after_opening

    def planner(self, window: Sequence[SlotSupply], slot_at: Callable[[int], Slot]) -> Callable[[], None]:
        """A function that sets the battery in each of a window's slots, from the offers that they have by then."""
        outlook, minutes = self._outlook(window, slot_at)
        planned_from: list[tuple[int, int]] = []

        def replan() -> None:
            known = [(len(supply.prices), len(supply.left_out)) for supply in window]
            if known == planned_from:
                return  # As at night, when the first round is also the last.
            planned_from[:] = known
            now = {at: supply.curve for at, supply in enumerate(window, outlook.first) if supply.prices}
            latest = self._curves | {minutes[at]: curve for at, curve in now.items()}
            curves: list[Curve | None] = [now.get(at) for at in range(outlook.first + len(window))]
            curves += [latest.get(minute) for minute in minutes[len(curves) :]]
            planned = plan(self._settings, replace(outlook, curves=curves))
            for supply, kwh in zip(window, planned.tolist(), strict=True):
                supply.set_battery(kwh)

        return replan

    def run(self, supply: SlotSupply) -> float:
        """Charge or discharge as planned, and return the new level."""
        index, time = supply.index, self._calendar.local(supply.index)
        if index == 0 or self._calendar.date(index - 1) != time.date():
            self._day_level = self.level
        self.level = self._settings.battery.next_level(self.level, supply.battery)
        minute = time.hour * 60 + time.minute
        if self.learns and supply.searched:
            result = (to_cents(supply.prices[0]), float(supply.sums.sum())) if supply.prices else None
            self._opened[minute] = [*self._opened.get(minute, ()), result][-MEMORY:]
        elif self.learns and supply.prices:
            self._curves[minute] = supply.curve
        return self.level

    def save(self) -> BatteryState:
        curves = [
            (minute, curve.prices.tolist(), curve.supply.tolist()) for minute, curve in self._curves.items()
        ]
        return BatteryState(level=self.level, day_level=self._day_level, curves=curves, opened=self._opened)

    def restore(self, saved: BatteryState) -> None:
        self.level, self._day_level, self._opened = saved.level, saved.day_level, saved.opened
        self._curves = {
            minute: Curve(np.array(prices), np.array(supply)) for minute, prices, supply in saved.curves
        }
