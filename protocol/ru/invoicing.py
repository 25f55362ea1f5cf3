"""An RU's monthly totals, and which of them the grid has yet to acknowledge."""

import math
from collections.abc import Collection
from typing import NamedTuple

from commonwatt.protocol.bills import Periods, rates, rounded
from commonwatt.protocol.books import OWN_BILLS, RECEIPTS, Bill, Books, StoredSale
from commonwatt.protocol.calendar import month_ends
from commonwatt.protocol.crypto.sealing import Total, seal
from commonwatt.protocol.messages import Invoice
from commonwatt.protocol.terms import Terms
from commonwatt.protocol.topics import Dropped
from commonwatt.protocol.units import to_cents


class _Due(NamedTuple):
    number: int
    """Of the month, or of the last that a bill covers."""
    billed: bool
    """Whether the invoice is only a check on a blind market's bill."""


class Invoicing:
    def __init__(self, me: str, terms: Terms, grid_key: str, books: Books) -> None:
        self._me, self._terms, self._grid_key, self._books = me, terms, grid_key, books
        self._months, self._ends = month_ends(terms.calendar)
        self._month: Total | None = None
        """What it has sold this month, unless all of that is billed."""
        self._periods, self._exact = Periods(terms.calendar), (0, 0)
        self._totals: dict[_Due, Total] = {}
        self._acknowledged = {_Due(number, False) for number, _ in RECEIPTS.scan(books)}
        self._acknowledged |= {_Due(number, True) for number, _ in OWN_BILLS.scan(books)}
        self._sent: dict[_Due, float] = {}
        """When each unacknowledged invoice was last sent."""

    @property
    def complete(self) -> bool:
        return not self._sent

    def add(self, first: int, sale: StoredSale) -> None:
        """Take each settled window in turn."""
        terms = zip(sale.prices, sale.shares, sale.offered, strict=True)
        for slot, (price, share, offered) in enumerate(terms, first):
            if sale.billed:
                self._add_billed(slot, price, share, offered)
            else:
                (kwh, cents), sold = self._month or (0.0, 0.0), 0.0 if price is None else share * offered
                self._month = Total(kwh + sold, cents + sold * to_cents(price or 0))
            if self._month and slot + 1 in self._ends:
                self._close(_Due(self._ends.index(slot + 1), False), self._month)
                self._month = None

    def _add_billed(self, slot: int, price: int | None, share: float, offered: float) -> None:
        """The same sum of whole numbers that the three make on shares."""
        assert self._terms.blind
        if price is not None and offered:
            per_kwh, (kwh, cents) = self._terms.blind.per_kwh, self._exact
            units, (kwh_rate, cent_rate) = round(offered * per_kwh), rates(price, share, per_kwh)
            self._exact = kwh + units * kwh_rate, cents + units * cent_rate
        if period := self._periods.add(slot, share):
            self._close(_Due(period.number, True), Total(*map(rounded, self._exact)))
            self._exact = 0, 0

    def _close(self, due: _Due, total: Total) -> None:
        self._totals[due] = total
        if due not in self._acknowledged:
            self._sent[due] = -math.inf

    def due(self, now: float, again: bool = False) -> list[Invoice]:
        """The invoices that still lack a receipt."""
        wait = self._terms.retry / 2 if again else self._terms.timeout
        late = [due for due, sent in self._sent.items() if now - sent >= wait]
        self._sent |= dict.fromkeys(late, now)
        return list(map(self._invoice, late))

    def again(self, months: Collection[str]) -> list[Invoice]:
        """For a grid that lacks these, even if it has given a receipt."""
        return [
            self._invoice(due)
            for due in self._totals
            if not due.billed and self._months[due.number] in months
        ]

    def _invoice(self, due: _Due) -> Invoice:
        month = self._months[due.number]
        return seal(self._totals[due], self._terms.community, self._me, month, self._grid_key, due.billed)

    def acknowledge(self, month: str, bill: Bill | None = None) -> Total | None:
        """Returns the invoice's total, if this is its first receipt."""
        if (
            month not in self._months
            or (due := _Due(self._months.index(month), bool(bill))) not in self._totals
        ):
            raise Dropped("out of turn")
        if self._sent.pop(due, None) is None:
            return None
        if bill:
            OWN_BILLS.put(self._books, bill, due.number)
        else:
            RECEIPTS.put(self._books, month, due.number)
        return self._totals[due]
