"""The grid: it announces the tariff, takes the SFC's orders, and clears the RUs' invoices against them."""

import math

from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey

from commonwatt.game.arrays import Array
from commonwatt.protocol.books import ORDERS, Books, StoredInvoice
from commonwatt.protocol.calendar import month_ends
from commonwatt.protocol.crypto.sealing import unseal
from commonwatt.protocol.deadline import some_of
from commonwatt.protocol.grid.clearing import Clearing
from commonwatt.protocol.machine import Follower, Out
from commonwatt.protocol.messages import NO_MONTH, Invoice, Message, Order, Receipt, Status, Tariff
from commonwatt.protocol.tariffs import OwnTariffs, block_of
from commonwatt.protocol.terms import GRID, OBSERVER, RETRIES, SFC, GridSetup, Terms
from commonwatt.protocol.topics import Dropped

_MOST_LACKED = 100
"""Months that one reminder names."""


class Grid(Follower):
    def __init__(
        self,
        terms: Terms,
        setup: GridSetup,
        key: X25519PrivateKey,
        retail: Array,
        feed_in: Array,
        books: Books,
    ) -> None:
        super().__init__(GRID, terms)
        self._key, self._books, self._tariffs = key, books, OwnTariffs(self.calendar, retail, feed_in)
        self._months, self._ends = month_ends(self.calendar)
        self._clearing = Clearing(setup.groups, self._months, books)
        self._group_of = self._clearing.group_of
        self._announced: dict[int, float] = {}
        self._asked: dict[str, float] = {}
        self._reminders = 0
        for first, order in ORDERS.scan(books):
            self.next = first + len(order.slots)

    @property
    def done(self) -> bool:
        return self.next == self.calendar.slots and not self._clearing.awaited

    def start(self, now: float) -> list[Out]:
        self._start_deadline(now)
        return super().start(now) + self._remind()

    def handle(self, sender: str, message: Message, now: float) -> list[Out]:
        match message:
            case Status() if sender in self._group_of or sender in (*self.terms.hubs, OBSERVER):
                return [] if message.tariff is None else self._announce(sender, message.tariff, now)
            case Order():
                return self._on_order(message, now)
            case Invoice() if sender in self._group_of:
                return self._on_invoice(sender, message, now)
        raise Dropped("out of turn")

    def _announce(self, asker: str, stamp: int, now: float) -> list[Out]:
        if (index := self.calendar.index(stamp)) is None:
            raise Dropped("unknown slot")
        block = self._block_of(index)
        self._announced = {
            at: then for at, then in self._announced.items() if now - then < self.terms.retry / 2
        }
        if block.start in self._announced:
            return []  # One broadcast serves all who ask together.
        if asker != SFC:
            # A tariff is large and goes to everyone, so no RU may call up one block after another.
            if now - self._asked.get(asker, -math.inf) < self.terms.retry / 2:
                return []
            self._asked[asker] = now
        self._announced[block.start] = now
        return [self.out(tariff)] if (tariff := self._announcement(block)) else []

    def _block_of(self, index: int) -> range:
        return block_of(index, self.calendar)

    def _announcement(self, block: range) -> Tariff | None:
        retail, feed_in = self._tariffs.over(block)
        return Tariff(start=self.calendar.stamp(block.start), retail=retail, feed_in=feed_in)

    def _on_order(self, order: Order, now: float) -> list[Out]:
        if (first := self.calendar.index(order.slots[0])) is None:
            raise Dropped("unknown slot")
        window = self.terms.window(first)
        ending = {month for month, end in zip(self._months, self._ends, strict=True) if end - 1 in window}
        fits = order.slots == self.calendar.stamps(window) and len(order.grid_kwh) == len(window)
        if not fits or order.owed.keys() != ending:
            raise Dropped("malformed")
        if first < self.next:
            return []
        if not self.can_settle(first):
            return self._hold_order(first, order, now)
        ORDERS.put(self._books, order, first)
        out = self.settled(window.stop)
        for month, owed in order.owed.items():
            self._owe(month, owed)
            self._start_deadline(now)
        return out or ([self.status()] if self.next == self.calendar.slots else [])

    def _hold_order(self, first: int, order: Order, now: float) -> list[Out]:
        self.market_is_at(first)
        return self.hold(first, order, now)

    def _owe(self, month: str, owed: dict[str, float]) -> None:
        self._clearing.owe(month, owed)

    def _on_invoice(self, ru: str, invoice: Invoice, now: float) -> list[Out]:
        if (month := invoice.month) not in self._months:
            raise Dropped("unknown month")
        was_done = self.done
        if (month, ru) not in self._clearing.accounts.invoices:
            total = unseal(invoice, self.terms.community, ru, self._key)
            late = self._clearing.add(StoredInvoice(month=month, ru=ru, kwh=total.kwh, cents=total.cents))
            if late and total.cents:
                self.notice(f"{ru} invoices {month} after all that is owed for it was paid; it is not paid")
            self._start_deadline(now)
        return [self.out(Receipt(month=month), ru), *([self.status()] if self.done != was_done else [])]

    # The deadline for invoices

    @property
    def _interval(self) -> float:
        """While the market goes on, an RU has as long as any party that restarts. At its end, a timeout."""
        return self.terms.retry if self.next == self.calendar.slots else self.terms.patience / RETRIES

    def _start_deadline(self, now: float) -> None:
        self._reminders = 0
        self.set_alarm(now + self._interval if self._clearing.awaited else math.inf)

    def _remind(self) -> list[Out]:
        """An RU that holds a receipt sends its invoice again too, which mends books that have lost it."""
        lacking = self._clearing.lacking().items()
        return [
            self.out(Receipt(month=NO_MONTH, lacks=tuple(months[:_MOST_LACKED])), ru)
            for ru, months in lacking
        ]

    def ring(self, now: float) -> list[Out]:
        self._reminders += 1
        if self._reminders < round(self.terms.timeout / self.terms.retry):
            self.set_alarm(now + self._interval)
            return self._remind()
        self._stop_waiting()
        return [self.status()] if self.done else []

    def on_closed(self) -> None:
        self._stop_waiting()
        super().on_closed()

    def _stop_waiting(self) -> None:
        if lacking := self._clearing.lacking():
            self.notice(f"no invoice from {some_of(lacking.keys())}; clearing without")
            self._clearing.stop_waiting()
