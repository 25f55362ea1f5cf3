"""Messages in words and ordinary units."""

from collections.abc import Mapping, Sequence
from datetime import datetime
from itertools import chain
from zoneinfo import ZoneInfo

from commonwatt.protocol import messages as m
from commonwatt.protocol.terms import Terms
from commonwatt.protocol.units import to_cents

_READERS = {
    "tariff": "all",
    "call": "all",
    "status": "sfc, grid",
    "price": "RUs",
    "award": "RUs",
    "offer": "sfc",
    "refusal": "sfc",
    "order": "grid",
    "invoice": "grid",
    "search": "observer",
    "result": "observer",
}
_REASONS: dict[m.Reason, str] = {
    "unknown-slot": "it is not a slot of the pinned calendar",
    "outside-tariff": "a price is outside the tariff",
    "over-budget": "it goes past the price budget",
    "second-award": "the slot already has another award",
    "bad-share": "a share is outside 0 to 1",
    "price-not-asked": "its price was never asked",
}


def cents(price: int) -> str:
    return f"{to_cents(price):.6f}".rstrip("0").rstrip(".")


def _some(items: Sequence[str], most: int = 8) -> str:
    return ", ".join(items[:most]) + (f" and {len(items) - most} more" if len(items) > most else "")


def _span(prices: Sequence[int]) -> str:
    low, high = min(prices, default=0), max(prices, default=0)
    return cents(low) if low == high else f"{cents(low)} to {cents(high)}"


class Narrator:
    def __init__(self, terms: Terms, names: Mapping[str, str], dated: bool = True) -> None:
        """Without `dated`, a message on one slot does not say which."""
        self._zone, self._names = ZoneInfo(terms.calendar.timezone), names
        self._dated = dated and terms.calendar.slots > 1

    def name(self, party: str | None) -> str:
        return self._names.get(party or "", party or "?")

    def readers(self, path: str) -> str:
        """Who a topic below the prefix is for."""
        kind, _, party = path.partition("/")
        return self.name(party) if kind == "receipt" else _READERS.get(kind, "?")

    def when(self, stamp: int) -> str:
        try:
            return f"{datetime.fromtimestamp(stamp, self._zone):%Y-%m-%d %H:%M}"
        except (ValueError, OverflowError, OSError):
            return str(stamp)

    def _at(self, stamps: Sequence[int]) -> str:
        when = self.when(min(stamps, default=0))
        if len(stamps) != 1:
            return f"{len(stamps)} slots from {when}: " if self._dated else f"{len(stamps)} slots, "
        return f"{when}: " if self._dated else ""

    def say(self, message: m.Message | None) -> str:
        match message:
            case m.Tariff():
                span = f"retail {_span(message.retail)}, feed-in {_span(message.feed_in)} cents/kWh"
                return f"tariff from {self.when(message.start)}: {span}"
            case m.Call():
                return f"the market is {message.phase}{self._only(message.only)}"
            case m.Status():
                return self._status(message)
            case m.Price():
                return self._price(message)
            case m.Offer():
                return self._offer(message)
            case m.Refusal():
                what = "the award" if message.round is None else f"round {message.round}"
                return f"REFUSES {what}: {_REASONS.get(message.reason, message.reason)}"
            case m.Search():
                return self._search(message)
            case m.Award():
                return self._award(message)
            case m.Order():
                owed = (
                    f"; owes RUs {sum(to.values()):.2f} cents for {month}"
                    for month, to in message.owed.items()
                )
                return f"{self._at(message.slots)}orders {sum(message.grid_kwh):.6f} kWh{''.join(owed)}"
            case m.Result():
                cost, baseline = (
                    sum(getattr(s, key) for s in message.slots) for key in ("cost", "baseline_cost")
                )
                at = self._at([slot.slot for slot in message.slots])
                return (
                    f"{at}settled at a cost of {cost:.4f} cents, against {baseline:.4f} from the grid alone"
                )
            case m.Invoice():
                return f"sealed invoice for {message.month}"
            case m.Receipt():
                return f"receipt for {message.month}"
        return "a malformed message"

    def _only(self, only: Sequence[str] | None) -> str:
        return f" (to {_some([self.name(party) for party in only])})" if only else ""

    def _status(self, status: m.Status) -> str:
        if status.tariff is not None:
            return f"asks for the tariff from {self.when(status.tariff)}"
        if status.beat is not None:
            return "checks its own link"
        if status.state == "gone":
            return "GONE" + ("" if status.until is None else f" until {self.when(status.until)}")
        if status.state == "done" or status.next is None or not self._dated:
            return status.state
        return f"ready, settled up to {self.when(status.next)}"

    def _price(self, price: m.Price) -> str:
        asked = list(chain.from_iterable(price.prices))
        what = f"{len(asked)} prices, {_span(asked)}" if len(asked) > 3 else ", ".join(map(cents, asked))
        again = f" AGAIN ({price.retry})" if price.retry else ""
        return f"{self._at(price.slots)}round {price.round}{again}: {what} cents/kWh?{self._only(price.only)}"

    def _offer(self, offer: m.Offer) -> str:
        if offer.masked is not None:
            return "offers, masked: " + _some([str(value) for row in offer.masked for value in row], 2)
        values = [value for row in offer.kwh or () for value in row]
        if len(values) > 8:
            return f"makes {len(values)} offers, from {min(values):.6f} to {max(values):.6f} kWh"
        return f"offers {', '.join(f'{value:.6f}' for value in values)} kWh"

    def _search(self, search: m.Search) -> str:
        groups = [f"{self.name(group)} ({why})" for group, why in search.left_out.items()]
        out = f"LEAVES OUT {_some(groups)}; " if groups else ""
        if len(search.slots) != 1:
            best = sum(tried.best_cost for tried in search.slots)
            return f"{out}{self._at([tried.slot for tried in search.slots])}minimum so far {best:.4f} cents in all"
        (tried,) = search.slots
        one = len(tried.costs) == len(tried.supply_kwh) == 1
        now = f"supply {tried.supply_kwh[0]:.6f} kWh, cost {tried.costs[0]:.4f}; " if one else ""
        where = "from the grid alone" if tried.best_price is None else f"at {cents(tried.best_price)}"
        return f"{out}{now}minimum so far {tried.best_cost:.4f} {where}"

    def _award(self, award: m.Award) -> str:
        traded = [price for price in award.prices if price is not None]
        absent = [self.name(group) for group in dict.fromkeys(chain.from_iterable(award.absent))]
        what = f"price {_span(traded)} cents/kWh" if traded else "no trade"
        if traded and len(award.shares) == 1:
            what += f", taking {award.shares[0]:.1%} of each offer"
        return f"{self._at(award.slots)}AWARD: {what}" + (f"; not counted: {_some(absent)}" if absent else "")
