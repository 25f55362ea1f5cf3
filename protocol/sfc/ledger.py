"""The SFC's settlements. A window is settled once, in one commit, before anyone is told."""

import numpy as np

from commonwatt.game.cost import bought, cost
from commonwatt.protocol.attendance import Attendance
from commonwatt.protocol.books import ASKED, STATE, WINDOWS, Books, Settlement, SfcState
from commonwatt.protocol.calendar import Calendar, month_ends
from commonwatt.protocol.messages import Order, Result, Settled
from commonwatt.protocol.sfc.battery import BatteryControl
from commonwatt.protocol.sfc.negotiation import Negotiation, Turnout
from commonwatt.protocol.sfc.supply import SlotSupply
from commonwatt.protocol.sizes import NAME_AND_REASON, award_of, throughout
from commonwatt.protocol.units import to_cents, to_wire


class Ledger:
    def __init__(
        self, calendar: Calendar, attendance: Attendance, battery: BatteryControl | None, books: Books
    ) -> None:
        self._calendar, self._groups, self._battery, self._books = calendar, attendance.groups, battery, books
        self._month_ending_at = {end: month for month, end in zip(*month_ends(calendar), strict=True)}
        self.next = 0
        """The first unsettled slot."""
        self._owed = np.zeros(len(self._groups))
        """Cents owed to each group so far this month."""
        if state := STATE.get(books):
            self.next, self._owed = state.next, np.array(state.owed)
            if battery and state.battery:
                battery.restore(state.battery)

    def settle(self, negotiation: Negotiation, seconds: float) -> Settlement:
        rows, shares, owed = [], [], {}
        turnouts = list(map(negotiation.turnout, negotiation.slots))
        absent = [turnout.left_out for turnout in turnouts]
        once = {name: absent[0][name] for name in throughout(absent, NAME_AND_REASON)}
        for supply, turnout in zip(negotiation.slots, turnouts, strict=True):
            own = {name: why for name, why in turnout.left_out.items() if name not in once}
            row, share = self._settle_slot(supply, turnout._replace(left_out=own))
            rows.append(row)
            shares.append(share)
            if month := self._month_ending_at.get(supply.index + 1):
                owed[month] = dict(zip(self._groups, self._owed.tolist(), strict=True))
                self._owed[:] = 0
        slots = tuple(row.slot for row in rows)
        award = award_of(slots, (row.price for row in rows), shares, absent, negotiation.confirmation)
        order = Order(slots=slots, grid_kwh=tuple(row.grid_kwh for row in rows), owed=owed)
        settlement = Settlement(
            award=award,
            order=order,
            result=Result(slots=tuple(rows), left_out=once or None),
            rounds=negotiation.rounds,
            seconds=seconds,
        )
        WINDOWS.put(self._books, settlement, self.next)
        self.next += len(rows)
        battery = self._battery.save() if self._battery else None
        STATE.put(self._books, SfcState(next=self.next, owed=self._owed.tolist(), battery=battery))
        ASKED.clear(self._books)
        return settlement

    def recall(self, first: int) -> Settlement:
        settlement = WINDOWS.get(self._books, first)
        assert settlement
        return settlement

    def _settle_slot(self, supply: SlotSupply, turnout: Turnout) -> tuple[Settled, float]:
        slot, best = supply.slot, supply.best
        need = supply.equipment + supply.battery
        price, taken, share, total = None, 0.0, 0.0, slot.retail * need
        if best is not None:
            price, offered = supply.prices[best], float(supply.curve.supply[best])
            taken = float(bought(offered, slot.demand, slot.model))
            if slot.model == "capped":
                need = max(need, taken)  # A revised battery may round below it.
            total = float(cost(to_cents(price), taken, need, slot.retail, slot.model))
            share = taken / offered
            self._owed += np.where(supply.counted, supply.sums[best], 0.0) * share * to_cents(price)
        row = Settled(
            slot=self._calendar.stamp(supply.index),
            retail=to_wire(slot.retail),
            price=price,
            demand_kwh=supply.equipment,
            battery_kwh=supply.battery,
            stored_kwh=self._battery.run(supply) if self._battery else 0.0,
            bought_kwh=taken,
            grid_kwh=need - taken,
            cost=total,
            baseline_cost=slot.retail * supply.equipment,
            **turnout._asdict(),
        )
        return row, share
