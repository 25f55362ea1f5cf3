"""An RU's monthly totals, and which of them the grid has yet to acknowledge."""

import math
from bisect import bisect_right
from collections.abc import Collection

from commonwatt.protocol.books import RECEIPTS, Books, StoredSale
from commonwatt.protocol.calendar import month_ends
from commonwatt.protocol.crypto.sealing import Total, seal
from commonwatt.protocol.messages import Invoice
from commonwatt.protocol.terms import Terms
from commonwatt.protocol.topics import Dropped
from commonwatt.protocol.units import to_cents


class Invoicing:
    def __init__(self, me: str, terms: Terms, grid_key: str, books: Books) -> None:
        self._me, self._terms, self._grid_key, self._books = me, terms, grid_key, books
        self._months, self._ends = month_ends(terms.calendar)
        self._totals = [Total(0.0, 0.0)] * len(self._months)
        acknowledged = {number for number, _ in RECEIPTS.scan(books)}
        self._sent = {number: -math.inf for number in range(len(self._months)) if number not in acknowledged}
        """When each unacknowledged month's invoice was last sent."""

    @property
    def complete(self) -> bool:
        return not self._sent

    def add(self, first: int, sale: StoredSale) -> None:
        terms = zip(sale.prices, sale.shares, sale.offered, strict=True)
        for slot, (price, share, offered) in enumerate(terms, first):
            if price is not None:
                number, sold = bisect_right(self._ends, slot), share * offered
                kwh, cents = self._totals[number]
                self._totals[number] = Total(kwh + sold, cents + sold * to_cents(price))

    def due(self, settled: int, now: float, again: bool = False) -> list[Invoice]:
        """Invoices for the months that lie within the first `settled` slots and still lack a receipt."""
        invoices = []
        for number, sent in self._sent.items():
            if self._ends[number] > settled:
                break
            if now - sent >= (self._terms.retry / 2 if again else self._terms.timeout):
                self._sent[number] = now
                invoices.append(self._invoice(number))
        return invoices

    def again(self, months: Collection[str], settled: int) -> list[Invoice]:
        """For a grid that lacks these, even if it has given a receipt."""
        over = self._months[: bisect_right(self._ends, settled)]
        return [self._invoice(number) for number, month in enumerate(over) if month in months]

    def _invoice(self, number: int) -> Invoice:
        total, month = self._totals[number], self._months[number]
        return seal(total, self._terms.community, self._me, month, self._grid_key)

    def acknowledge(self, month: str, settled: int) -> None:
        if month not in self._months or self._ends[number := self._months.index(month)] > settled:
            raise Dropped("out of turn")
        if self._sent.pop(number, None) is not None:
            RECEIPTS.put(self._books, month, number)
