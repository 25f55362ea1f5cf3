"""A home's log of what it sold and what its meter showed, and its totals for the month. All come from its books."""

from collections import defaultdict
from collections.abc import Callable
from typing import NamedTuple

from commonwatt.game import ru
from commonwatt.money import Money
from commonwatt.protocol.books import READINGS, SALES, Reading, StoredSale
from commonwatt.protocol.calendar import month_of
from commonwatt.protocol.parties import Equipment, household_of
from commonwatt.protocol.units import to_cents


class Promise(NamedTuple):
    """One slot's sale."""

    price: float | None = None
    """Cents per kWh. None with no trade, or none yet."""
    kwh: float = 0.0


def _promise(sale: StoredSale, at: int) -> Promise:
    price = sale.prices[at]
    return Promise() if price is None else Promise(to_cents(price), sale.offered[at] * sale.shares[at])


class Journal:
    def __init__(self, own: Equipment, say: Callable[[int, str], None]) -> None:
        """`say` takes a slot, and what there is to say of it."""
        self._terms, self._books, self._money = own.terms, own.books, Money(own.terms.currency)
        self._household = None if own.readings else household_of(own)
        self.revenue: defaultdict[str, float] = defaultdict(float)
        self.shortfall: defaultdict[str, float] = defaultdict(float)
        """Both by month."""
        self.next = 0
        self._say: Callable[[int, str], None] = lambda slot, text: None
        self.catch_up()
        self._say = say

    def promise(self, slot: int) -> Promise:
        sale = SALES.get(self._books, self._terms.window(slot).start) if 0 <= slot < self.next else None
        return _promise(sale, slot % self._terms.horizon) if sale else Promise()

    def catch_up(self) -> bool:
        """Note the sales that are new in the books. Returns whether there were any."""
        first = self.next
        while sale := SALES.get(self._books, self.next):
            for at in range(len(sale.prices)):
                self._sold(self.next + at, _promise(sale, at), bool(sale.left_out))
            self.next += len(sale.prices)
        return self.next > first

    def _sold(self, slot: int, promise: Promise, left_out: bool) -> None:
        if promise.price is None:
            self._say(slot, "sold nothing: it was left out" if left_out else "no trade")
            return
        self._say(slot, f"sold {promise.kwh:,.3f} kWh at {self._money.price(promise.price, 2)}")
        self.revenue[month_of(self._terms.calendar, slot)] += promise.kwh * promise.price
        if home := self._household:
            if home.forecasts:
                spare = ru.offer(
                    promise.price, home.stated_k[slot], home.generation[slot], home.essential[slot]
                )
                self._fall_short(slot, promise, float(spare))
        elif reading := READINGS.get(self._books, slot):  # It has been away from the market.
            self.measured(slot, reading, promise)

    def measured(self, slot: int, reading: Reading | None, promise: Promise | None = None) -> None:
        """A sale that it has yet to note will find the reading in the books."""
        promise = promise or self.promise(slot)
        if reading is None:
            self._say(slot, "no reading" + ", so any shortfall is not known" * bool(promise.kwh))
            return
        text = f"the meter showed {'about ' * reading.estimated}{reading.kwh:,.3f} kWh exported"
        if shortfall := self._fall_short(slot, promise, reading.kwh):
            text += f": a shortfall of {shortfall:,.3f} kWh on the {promise.kwh:,.3f} kWh sold"
        self._say(slot, text)

    def _fall_short(self, slot: int, promise: Promise, spare: float) -> float:
        if shortfall := float(ru.shortfall(promise.kwh, spare)):
            self.shortfall[month_of(self._terms.calendar, slot)] += shortfall
        return shortfall
