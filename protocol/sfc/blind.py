"""The SFC's own part in a blind window: declare the demand, and learn one price and one total a slot."""

import numpy as np

from commonwatt.game.window import Declaration
from commonwatt.protocol.books import OUTCOMES
from commonwatt.protocol.deadline import Deadline
from commonwatt.protocol.machine import MarketError, Out
from commonwatt.protocol.messages import Demand, Message, Miss, Outcome
from commonwatt.protocol.sfc.negotiation import Conclusion, Market, Negotiation, Turnout
from commonwatt.protocol.sizes import award_for
from commonwatt.protocol.sweep import window_sweep
from commonwatt.protocol.terms import GRID, TRUSTEE
from commonwatt.protocol.three.seat import Seat
from commonwatt.protocol.topics import Dropped
from commonwatt.protocol.units import PER_CENT


class BlindSearch(Negotiation):
    def __init__(self, market: Market, window: range, seat: Seat) -> None:
        super().__init__(window, market.terms.endurance + 2 * market.terms.timeout)
        self._declaration = Declaration(market.buyer, window)
        self._books, self._seat = market.books, seat
        sweep = window_sweep(market.terms, window, *market.tariffs.over(window))
        demand = tuple(self._declaration.demand.tolist())
        self._unsearchable = sweep.unsearchable(demand)
        for at in self._unsearchable:
            market.notice(
                f"no trade in the slot at {market.terms.calendar.local(window[at]).isoformat()}: its demand of "
                f"{demand[at]:,.6g} kWh is above {sweep.slots[at].most_demand:,.6g}, the most that a blind "
                "search can weigh at its tariff; a retail price with fewer decimals allows more"
            )
        self._demand = Demand(slot=sweep.stamps[0], demand_kwh=demand)
        self._searched, self._unpriced = set(sweep.searched(demand)), market.tariffs.unpriced(window)
        self._outcome: Outcome | None = None
        self.rounds, self.waiting = int(bool(self._searched)), {GRID, TRUSTEE}

    def next_round(self) -> bool:
        self.follow()
        return self._outcome is None

    def follow(self) -> None:
        if self._outcome is None and self._seat.history.next > self.window.start:
            self._outcome = OUTCOMES.get(self._books, self.window.start)
            self.waiting.clear()

    def ask(self, deadline: Deadline) -> list[Message]:
        """Its seat asks the RUs, and knows who holds the window up."""
        if deadline.retries and (held_up_by := self._seat.held_up_by):
            self.waiting.clear()
            self.waiting.update(held_up_by)
        return [self._demand]

    def receive(self, sender: str, message: Message) -> list[Out]:
        raise Dropped("stale")

    def give_up(self) -> None:
        """It never falls back to a weaker kind of offer."""
        raise MarketError(
            f"the {' or the '.join(sorted(self.waiting & {GRID, TRUSTEE}) or [GRID])} does not answer"
        )

    def conclude(self) -> Conclusion:
        outcome, places = self._outcome, range(len(self.window))
        assert outcome
        if outcome.demand_kwh != self._demand.demand_kwh and any(outcome.prices):
            raise MarketError("a window was settled for another demand than its own values give")
        self.award = award_for(outcome)
        prices, totals = np.array((outcome.prices, outcome.supply_kwh), float)
        searched = np.array([at in self._searched and not outcome.void for at in places])
        deals = self._declaration.close(prices / PER_CENT, totals, searched)
        rus, turnouts = len(self._seat.rus) - len(outcome.left_out), []
        for at in places:
            too_large = at in self._unsearchable
            missed: Miss | None = "late" if at < (outcome.missed or 0) else None
            missed = "no tariff" if at in self._unpriced else missed
            degraded = bool(outcome.left_out or outcome.checked or outcome.void or too_large or missed)
            rounds = int(at in self._searched)
            turnouts.append(Turnout(rus, rounds, None, outcome.left_out, degraded, too_large or None, missed))
        return Conclusion(deals, deals.supply[:, None], turnouts)
