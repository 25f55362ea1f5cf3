"""The SFC's settlements. A window is settled once, in one commit, before anyone is told."""

import math
from typing import NamedTuple

import numpy as np

from commonwatt.game.arrays import Array
from commonwatt.game.award import Deals, Purchases, award
from commonwatt.game.cost import grid_cost
from commonwatt.protocol.books import ASKED, STATE, WINDOWS, Settlement, SfcState
from commonwatt.protocol.calendar import month_ends
from commonwatt.protocol.messages import Award, Order, Result, Settled
from commonwatt.protocol.sfc.battery import restored, saved
from commonwatt.protocol.sfc.negotiation import Market, Negotiation, Turnout
from commonwatt.protocol.sizes import NAME_AND_REASON, award_of, throughout
from commonwatt.protocol.terms import GRID
from commonwatt.protocol.units import PER_CENT, to_cents, to_wire


class Facility(NamedTuple):
    """The SFC's own series, in kWh a slot."""

    demand: Array
    generation: Array | None = None
    """None if it has no panels."""

    @property
    def net_demand(self) -> Array:
        return self.demand if self.generation is None else self.demand - self.generation


class Ledger:
    def __init__(self, market: Market, facility: Facility) -> None:
        self._facility = facility
        self._market, self._books, self._battery = market, market.books, market.buyer.battery
        self._calendar, self._groups = market.terms.calendar, market.attendance.groups
        self._month_ending_at = {end: month for month, end in zip(*month_ends(self._calendar), strict=True)}
        self.next = 0
        """The first unsettled slot."""
        self._owed = np.zeros(len(self._groups))
        """Cents owed to each group so far this month."""
        if state := STATE.get(self._books):
            self.next, self._owed = state.next, np.array(state.owed)
            if self._battery and state.battery:
                self._battery.memory = restored(state.battery)

    def settle(self, negotiation: Negotiation, seconds: float) -> Settlement:
        market, window, owed = self._market, negotiation.window, {}
        deals, offered, turnouts = negotiation.conclude()
        retail, feed_in = np.array(market.tariffs.over(window)) / PER_CENT
        net_demand = market.buyer.net_demand[window.start : window.stop]
        purchases = award(deals, net_demand, retail, feed_in, market.setup.cost, market.terms.fee)
        baseline = grid_cost(net_demand, retail, feed_in)
        absent = [turnout.left_out for turnout in turnouts]
        once = {name: absent[0][name] for name in throughout(absent, NAME_AND_REASON)}
        own = [
            turnout._replace(
                left_out={name: why for name, why in turnout.left_out.items() if name not in once}
            )
            for turnout in turnouts
        ]
        rows, shares = self._rows(window, deals, purchases, baseline, own), purchases.share.tolist()
        for index, row, share, kwh in zip(window, rows, shares, offered, strict=True):
            if row.price is not None:
                self._owed += kwh * share * to_cents(row.price)
            if month := self._month_ending_at.get(index + 1):
                owed[month] = dict(zip(self._groups, self._owed.tolist(), strict=True))
                self._owed[:] = 0
        slots = tuple(row.slot for row in rows)
        order = Order(slots=slots, grid_kwh=tuple(row.grid_kwh for row in rows), owed=owed)
        settlement = Settlement(
            award=negotiation.award or award_of(slots, (row.price for row in rows), shares, absent),
            order=order,
            result=Result(slots=tuple(rows), left_out=once or None),
            rounds=negotiation.rounds,
            seconds=seconds,
        )
        WINDOWS.put(self._books, settlement, self.next)
        self.next += len(rows)
        battery = saved(self._battery.memory) if self._battery else None
        STATE.put(self._books, SfcState(next=self.next, owed=self._owed.tolist(), battery=battery))
        ASKED.clear(self._books)
        return settlement

    def recall(self, party: str, first: int) -> Award | Order:
        settlement = WINDOWS.get(self._books, first)
        assert settlement
        return settlement.order if party == GRID else settlement.award

    def _rows(
        self, window: range, deals: Deals, purchases: Purchases, baseline: Array, turnouts: list[Turnout]
    ) -> list[Settled]:
        stored = self._battery.run(window, deals.battery) if self._battery else np.zeros(len(window))
        (demand, generation), rows = self._facility, []
        for at, index in enumerate(window):
            row = Settled(
                slot=self._calendar.stamp(index),
                retail=self._market.tariffs.at(index)[0],
                price=None if math.isnan(price := float(deals.price[at])) else to_wire(price),
                demand_kwh=demand[index],
                generation_kwh=None if generation is None else generation[index],
                battery_kwh=deals.battery[at],
                stored_kwh=stored[at],
                bought_kwh=purchases.bought_kwh[at],
                grid_kwh=purchases.grid_kwh[at],
                cost=purchases.cost[at],
                baseline_cost=baseline[at],
                **turnouts[at]._asdict(),
            )
            rows.append(row)
        return rows
