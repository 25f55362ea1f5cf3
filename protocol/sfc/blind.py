"""The SFC's part in a blind window: ask, declare the demand, compute, and learn one price and one total a slot."""

import numpy as np

from commonwatt.game.window import Declaration
from commonwatt.protocol.computation import Computation, Task, searched, unsearchable
from commonwatt.protocol.deadline import Deadline
from commonwatt.protocol.machine import MarketError, Out
from commonwatt.protocol.messages import Ask, Demand, Message, Outcome, Pin, Share, Stall, Status
from commonwatt.protocol.sfc.negotiation import Conclusion, Market, Negotiation, Turnout
from commonwatt.protocol.sweep import window_sweep
from commonwatt.protocol.terms import GRID, TRUSTEE
from commonwatt.protocol.topics import Dropped
from commonwatt.protocol.units import MAX_OFFER, PER_CENT


class BlindSearch(Negotiation):
    def __init__(self, market: Market, window: range, computation: Computation) -> None:
        super().__init__(window, market.terms.outage + market.terms.timeout)
        self._declaration = Declaration(market.buyer, window)
        self._terms, self._rus, self._computation = market.terms, market.attendance.position, computation
        self._sweep = window_sweep(market.terms, window, *market.tariffs.over(window))
        demand = tuple(self._declaration.demand.tolist())
        self._unsearchable = unsearchable(self._sweep, demand)
        for at in self._unsearchable:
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
        if len(points) != len(self.window) or any(price not in (None, *asked) for asked, price, _ in points):
            raise Dropped("malformed")
        self._outcome, self.confirmation = outcome, outcome.confirmation
        self.waiting.clear()

    def give_up(self) -> None:
        """It never falls back to a weaker kind of offer."""
        raise MarketError(f"the {' or the '.join(sorted(self.waiting))} does not answer")

    def conclude(self) -> Conclusion:
        assert self._outcome
        outcome, places = self._outcome, range(len(self.window))
        prices, totals = (np.array(row[: len(places)], float) for row in (outcome.prices, outcome.supply_kwh))
        totals[totals > len(self._rus) * MAX_OFFER] = 0  # Only a cheat could have opened that.
        searched = np.array([at in self._searched for at in places])
        deals = self._declaration.close(prices / PER_CENT, totals, searched)
        rus, turnouts = len(self._rus) - len(outcome.left_out), []
        for at in places:
            too_large = at in self._unsearchable
            degraded = bool(outcome.left_out) or outcome.checked or too_large
            turnouts.append(
                Turnout(rus, int(searched[at]), None, outcome.left_out, degraded, too_large or None)
            )
        return Conclusion(deals, deals.supply[:, None], turnouts)
