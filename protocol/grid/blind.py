"""The grid's own part in a blind market. It pays by the bills that the three compute, and waits for no invoice."""

import math

from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey

from commonwatt.game.arrays import Array
from commonwatt.protocol.books import (
    BILLED_MONTHS,
    CHECK_INVOICES,
    OUTCOMES,
    BilledMonth,
    Books,
    StoredInvoice,
)
from commonwatt.protocol.crypto.keys import Keys
from commonwatt.protocol.crypto.sealing import seal_bill, unseal
from commonwatt.protocol.grid.clearing import agree
from commonwatt.protocol.grid.machine import Grid
from commonwatt.protocol.grid.payouts import Payouts
from commonwatt.protocol.machine import Out
from commonwatt.protocol.messages import Invoice, Order, Receipt, Status, Tariff
from commonwatt.protocol.tariffs import block_digests
from commonwatt.protocol.terms import GridSetup, Terms
from commonwatt.protocol.three.seat import Seat
from commonwatt.protocol.topics import Dropped, to_base64
from commonwatt.protocol.units import to_cents


class BlindGrid(Grid):
    def __init__(
        self,
        terms: Terms,
        setup: GridSetup,
        key: X25519PrivateKey,
        retail: Array,
        feed_in: Array,
        books: Books,
        keys: Keys,
        seat: Seat,
        payouts: Payouts,
    ) -> None:
        super().__init__(terms, setup, key, retail, feed_in, books)
        self._keys, self._seat, self._payouts = keys, seat, payouts
        self._digests = to_base64(block_digests(retail, feed_in)) if keys.ring.tariff else None
        self._checks = self._clearing.accounts.checks
        self._answered, self._was_busy = set(payouts.made), False

    @property
    def done(self) -> bool:
        return super().done and self._payouts.done

    def status(self, tariff: int | None = None) -> Out:
        topic, status = super().status(tariff)
        assert isinstance(status, Status)
        return Out(topic, status.model_copy(update={"billing": self._payouts.busy or None}))

    def follow(self, now: float) -> list[Out]:
        out = self.take_early(now)
        for month in self._payouts.made.keys() - self._answered:
            self._answered.add(month)
            out += [self._receipt(ru, month) for ru in self._group_of if (month, ru) in self._checks]
        if self._was_busy and not self._payouts.busy and self.next == self.calendar.slots:
            out.append(self.status())
            self._wait(now)
        self._was_busy = self._payouts.busy
        return out

    def _announcement(self, block: range) -> Tariff | None:
        tariff = super()._announcement(block)
        return tariff and tariff.model_copy(update={"digests": self._digests})

    def can_settle(self, first: int) -> bool:
        """An order is checked against the window's outcome."""
        return first == self.next < self._seat.history.next

    def _hold_order(self, first: int, order: Order, now: float) -> list[Out]:
        self._seat.market_is_at(first + len(order.slots), now)
        return super()._hold_order(first, order, now)

    def _owe(self, month: str, owed: dict[str, float]) -> None:
        slots, kwh, cents, billed = self.calendar.months()[month], [], [], 0
        for first in range(self.terms.window(slots.start).start, slots.stop, self.terms.horizon):
            if (outcome := OUTCOMES.get(self._books, first)) and outcome.endorsements:
                for slot, sale in enumerate(
                    zip(outcome.prices, outcome.supply_kwh, outcome.shares, strict=True), first
                ):
                    billed += slot in slots
                    if slot in slots and sale[0] is not None:
                        kwh.append(sale[1] * sale[2])
                        cents.append(kwh[-1] * to_cents(sale[0]))
        if billed:
            total = BilledMonth(
                month=month, kwh=math.fsum(kwh), cents=math.fsum(cents), whole=billed == len(slots)
            )
            BILLED_MONTHS.put(self._books, total, self._months.index(month))
            self._clearing.accounts.billed[month] = total
            if total.whole and not agree(sum(owed.values()), total.cents):
                self.notice(
                    f"the SFC's order for {month} is not what its awards come to; paying by the awards"
                )
        super()._owe(month, owed)

    def _on_invoice(self, ru: str, invoice: Invoice, now: float) -> list[Out]:
        if not invoice.billed:
            return super()._on_invoice(ru, invoice, now)
        if (month := invoice.month) not in self._months:
            raise Dropped("unknown month")
        if (month, ru) not in self._checks:
            total = unseal(invoice, self.terms.community, ru, self._key)
            self._checks[month, ru] = StoredInvoice(month=month, ru=ru, kwh=total.kwh, cents=total.cents)
            CHECK_INVOICES.put(self._books, self._checks[month, ru], self._clearing.row(month, ru))
        return [self._receipt(ru, month)] if month in self._payouts.made else []

    def _receipt(self, ru: str, month: str) -> Out:
        bill, own = self._payouts.made[month].bills[ru], self._checks[month, ru]
        if (own.kwh, own.cents) != bill:
            self.notice(f"{ru}'s invoice for {month} differs from its bill, by which it is paid")
        return self.out(Receipt(month=month, bill=seal_bill(bill, ru, month, self._keys)), ru)
