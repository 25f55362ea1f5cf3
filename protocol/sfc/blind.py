"""The SFC's part in a blind window: ask, declare the demand, compute, and learn one price and one total a slot."""

import numpy as np

from commonwatt.protocol.computation import Computation, Task, searched, unsearchable
from commonwatt.protocol.deadline import Deadline
from commonwatt.protocol.machine import MarketError, Out
from commonwatt.protocol.messages import Ask, Demand, Message, Outcome, Pin, Share, Stall, Status
from commonwatt.protocol.sfc.negotiation import Market, Negotiation, Turnout
from commonwatt.protocol.sfc.supply import SlotSupply
from commonwatt.protocol.sweep import window_sweep
from commonwatt.protocol.terms import GRID, TRUSTEE
from commonwatt.protocol.topics import Dropped


class BlindSearch(Negotiation):
    def __init__(self, market: Market, slots: list[SlotSupply], computation: Computation) -> None:
        super().__init__(slots, market.terms.outage + market.terms.timeout)
        # The demand is pinned before any offer, so the battery is planned first, and revised at the end.
        self._revise = market.battery.plan_ahead(slots, market.slot) if market.battery else None
        self._terms, self._rus, self._computation = market.terms, market.attendance.position, computation
        window = market.terms.window(slots[0].index)
        self._sweep = window_sweep(market.terms, window, *market.tariffs.over(window))
        demand = tuple(max(supply.slot.demand, 0.0) for supply in slots)
        too_large = unsearchable(self._sweep, demand)
        self._unsearchable = {window[at] for at in too_large}
        for at in too_large:
            market.notice(
                f"no trade in the slot at {market.terms.calendar.local(window[at]).isoformat()}: its demand of "
                f"{demand[at]:,.6g} kWh is above {self._sweep.slots[at].most_demand:,.6g}, the most that a blind "
                "search can weigh at its tariff; a retail price with fewer decimals allows more"
            )
        self._demand = Demand(slot=self._sweep.stamps[0], demand_kwh=demand)
        self._searched = set(searched(self._sweep, demand))
        self._outcome: Outcome | None = None

    def next_round(self) -> bool:
        if self._outcome:
            return False
        self.rounds, self.waiting = int(bool(self._searched)), {TRUSTEE}
        return True

    def ask(self, deadline: Deadline) -> list[Message]:
        """The trustee reminds any RU that missed the ask, so only the demand is repeated."""
        if deadline.retries or not self._searched:
            return [self._demand]
        sweeps = {prices: number for number, prices in enumerate(dict.fromkeys(self._sweep.prices))}
        which = tuple(map(sweeps.__getitem__, self._sweep.prices))
        return [Ask(slots=self._sweep.stamps, sweeps=tuple(sweeps), sweep=which), self._demand]

    def receive(self, sender: str, message: Message) -> list[Out]:
        computation, steps, out = self._computation, self._computation.steps, []
        match message:
            case Share() | Stall():
                out = computation.receive(sender, message)
            case Pin() if self._is_mine(message.slot, message.demand_kwh):
                self.waiting.add(GRID)  # From here on, either may be what holds the search up.
                if not computation.follows(message):
                    return [computation.stall()]
                out = computation.begin(Task(self._terms, list(self._rus), self._sweep, message))
            case Outcome() if self._is_mine(message.slots[0], message.demand_kwh):
                self._learn(message)
            case Status() if GRID not in self.waiting:
                self.progress += 1  # The trustee is still collecting bids.
            case _:
                raise Dropped("stale")
        self.progress += computation.steps - steps
        return out

    def _is_mine(self, slot: int, demand: tuple[float, ...]) -> bool:
        if slot == self._demand.slot and demand != self._demand.demand_kwh:
            raise Dropped("changed demand")
        return slot == self._demand.slot and self._outcome is None

    def _learn(self, outcome: Outcome) -> None:
        points = list(zip(self._sweep.prices, outcome.prices, outcome.supply_kwh, strict=False))
        if len(points) != len(self.slots) or any(price not in (None, *asked) for asked, price, _ in points):
            raise Dropped("malformed")
        self._outcome, self.confirmation = outcome, outcome.confirmation
        self.waiting.clear()
        for at, (slot, (_, price, total)) in enumerate(zip(self.slots, points, strict=True)):
            slot.searched = at in self._searched
            if price is not None:
                slot.learn(0, (price,), np.array([[total]]))
        if self._revise:
            self._revise()

    def give_up(self) -> None:
        """It never falls back to a weaker kind of offer."""
        raise MarketError(f"the {' or the '.join(sorted(self.waiting))} does not answer")

    def turnout(self, slot: SlotSupply) -> Turnout:
        assert self._outcome
        left_out, too_large = self._outcome.left_out, slot.index in self._unsearchable
        degraded = bool(left_out) or self._outcome.checked or too_large
        rus = len(self._rus) - len(left_out)
        return Turnout(rus, int(slot.searched), None, left_out, degraded, too_large or None)
