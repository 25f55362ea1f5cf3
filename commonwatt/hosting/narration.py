"""Messages in words and ordinary units."""

import re
from collections.abc import Mapping, Sequence
from datetime import datetime
from itertools import chain
from zoneinfo import ZoneInfo

from commonwatt.broker.access import TABLE
from commonwatt.game.supply import Absence
from commonwatt.money import Money
from commonwatt.protocol import messages as m
from commonwatt.protocol import topics
from commonwatt.protocol.terms import Terms
from commonwatt.protocol.units import to_cents
from commonwatt.words import counted

THE_THREE = "all three"
_DIGEST = re.compile(r"(\d{1,12}) bytes, sha256 ")
_REASONS: dict[m.Reason, str] = {
    "unknown-slot": "it is not a slot of the pinned calendar",
    "outside-tariff": "a price is outside the tariff",
    "over-budget": "it goes past the price budget",
    "second-award": "the slot already has another award",
    "bad-share": "a share is outside 0 to 1",
    "price-not-asked": "its price was never asked",
    "not-the-sweep": "they are not those that the tariff gives",
    "unconfirmed": "not all of the three have signed it",
}

_LACKS: dict[m.Lack | None, str] = {
    "pairs": "the keys or the tariff",
    "bids": "bids",
    "holding": "the others' lists of bids",
    "copies": "copies of bids",
    "pin": "the others' pins",
    "outcome": "the others' outcomes",
}


def _some(items: Sequence[object], most: int = 8) -> str:
    return ", ".join(map(str, items[:most])) + (f" and {len(items) - most} more" if len(items) > most else "")


def _size(hidden: str) -> int:
    """The bytes of a masked or sealed field, given in base64 or as the trace's digest of it."""
    found = _DIGEST.match(hidden)
    return int(found[1]) if found else len(hidden.rstrip("=")) * 3 // 4


def _readers(kind: str, hubs: Sequence[str]) -> str:
    writers, readers = TABLE[kind]
    if "ru" in readers:
        return "all" if len(readers) > 1 and {*writers, *readers} >= set(hubs) else "RUs"
    present = [role for role in readers if role in hubs]
    return THE_THREE if len(present) == 3 else ", ".join(present) or "observer"


class Narrator:
    def __init__(self, terms: Terms, names: Mapping[str, str], brief: bool = False) -> None:
        """`brief` rounds more, and leaves out the date, for a page that shows both beside the words."""
        self._zone, self._names = ZoneInfo(terms.calendar.timezone), names
        self._dated = not brief and terms.calendar.slots > 1
        self._kwh = ("{:,.3f}" if brief else "{:.6f}").format
        self._money, self._brief = Money(terms.currency), brief
        self._cents = "" if terms.currency else " cents"
        self._readers = {kind: _readers(kind, terms.hubs) for kind in TABLE}
        self._minimum = "minimum" if brief else "minimum so far"

    def name(self, party: str | None) -> str:
        return self._names.get(party or "", party or "?")

    def readers(self, path: str) -> str:
        """Who a topic below the prefix is for."""
        reader = topics.addressee(path)
        return self.name(reader) if reader else self._readers.get(path.partition("/")[0], "?")

    def when(self, stamp: int) -> str:
        try:
            return f"{datetime.fromtimestamp(stamp, self._zone):%Y-%m-%d %H:%M}"
        except (ValueError, OverflowError, OSError):
            return str(stamp)

    def _rate(self, price: int) -> str:
        """Like a cost, it bears a currency's sign, and leaves the word "cents" to the sentence."""
        digits = 2 if self._brief else 6
        if self._money.currency:
            return self._money.price(to_cents(price), digits).removesuffix("/kWh")
        return f"{to_cents(price):.{digits}f}".rstrip("0").rstrip(".")

    def _cost(self, cents: float) -> str:
        if self._money.currency:
            return self._money.amount(cents)
        return f"{cents:,.2f}" if self._brief else f"{cents:.4f}"

    def _span(self, prices: Sequence[int]) -> str:
        low, high = self._rate(min(prices, default=0)), self._rate(max(prices, default=0))
        return low if low == high else f"{low} to {high}"

    def _at(self, stamps: Sequence[int]) -> str:
        when = self.when(min(stamps, default=0))
        if len(stamps) != 1:
            return f"{len(stamps)} slots from {when}: " if self._dated else f"{len(stamps)} slots, "
        return f"{when}: " if self._dated else ""

    def say(self, message: m.Message | None) -> str:
        match message:
            case m.Tariff():
                return self._tariff(message)
            case m.Call() if message.is_sign_of_life:
                return "the market is still open"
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
                what = "the prices" if message.reason == "not-the-sweep" else what
                return f"REFUSES {what}: {_REASONS.get(message.reason, message.reason)}"
            case m.Search():
                return self._search(message)
            case m.Award():
                return self._award(message)
            case m.Order():
                return self._order(message)
            case m.Result():
                return self._result(message)
            case m.Invoice():
                return f"sealed invoice for {message.month}" + ", as a check on its bill" * bool(
                    message.billed
                )
            case m.Receipt() if message.lacks:
                return f"LACKS the invoice for {_some(message.lacks)}"
            case m.Receipt():
                return f"receipt for {message.month}" + ", with the bill, sealed" * bool(message.bill)
        return self._blind(message)

    def _tariff(self, tariff: m.Tariff) -> str:
        unpriced = set(tariff.unpriced or ())
        retail, feed_in = (
            [price for at, price in enumerate(prices) if at not in unpriced]
            for prices in (tariff.retail, tariff.feed_in)
        )
        parts = [f"retail {self._span(retail)}, feed-in {self._span(feed_in)}{self._cents}/kWh"] * bool(
            retail
        )
        parts += [f"NONE for {counted(len(unpriced), 'slot')}"] * bool(unpriced)
        return f"tariff from {self.when(tariff.start)}: {'; '.join(parts)}"

    def _blind(self, message: m.Message | None) -> str:
        match message:
            case m.Ask():
                return self._ask(message)
            case m.Demand():
                return f"declares its demand: {self._demand(message.demand_kwh)}"
            case m.Reminder():
                return f"REMINDS RUs to bid{self._only(message.only)}"
            case m.Bid():
                return f"bids, masked: {_size(message.words):,} bytes"
            case m.Pairs():
                return f"announces the keys for masking bids: {len(message.announced)} of 3"
            case m.Relay(reminder=m.Reminder() as passed) | m.Relay(award=m.Award() as passed):
                return self.say(passed)
            case m.Holding():
                return (
                    f"LACKS the bid of {self._left_out(message.lacking)}"
                    if message.lacking
                    else "holds every bid"
                )
            case m.Copy():
                return f"passes on the bid of {self.name(message.ru)}"
            case m.Pin():
                return self._pin(message)
            case m.Vote(pin=m.Pin() as signed) | m.Vote(outcome=m.Outcome() as signed):
                return self.say(signed)
            case m.Exchange():
                return self._move(message)
            case m.Outcome():
                return self._outcome(message)
        return "a malformed message"

    def _move(self, message: m.Exchange) -> str:
        attempt = f"attempt {message.attempt}" + (
            f" at the bills of {message.month}" if message.month else ""
        )
        match message:
            case m.Share():
                return f"step {message.step} of {attempt}: {_size(message.sealed):,} bytes, sealed"
            case m.Checked(passed=True):
                return "its check has passed"
            case m.Checked():
                blamed = " or the ".join(message.suspects or ())
                return f"CHECK FAILED in {attempt}" + (f": the {blamed} is at fault" if blamed else "")
            case m.Opening(step=None):  # In a trace of version 2.
                return (
                    "hands over its half of the answer, sealed"
                    if message.sealed
                    else "is ready to open the answer"
                )
            case m.Opening():
                return f"opens its share of the {'bills' if message.month else 'answer'}, sealed"
            case m.Stall(lacks=str()):
                return f"STALLS: waits for {_LACKS[message.lacks]}"
        assert isinstance(message, m.Stall)
        return f"STALLS in {attempt}: " + (
            "has lost it" if message.step is None else f"waits for step {message.step}"
        )

    def exchange(self, shares: Sequence[m.Share]) -> str:
        """The shares of one attempt, together."""
        steps, sent = len({share.step for share in shares}), sum(_size(share.sealed) for share in shares)
        messages, what = counted(len(shares), "message"), "the bills " if shares[0].month else ""
        return f"compute {what}on secret shares: {messages} in {counted(steps, 'step')}, {sent:,} bytes"

    def _demand(self, demand: Sequence[float]) -> str:
        return f"{self._kwh(sum(demand))} kWh" + (f" in {len(demand)} slots" if len(demand) != 1 else "")

    def _left_out(self, left_out: Mapping[str, Absence]) -> str:
        return _some([f"{self.name(party)} ({why})" for party, why in left_out.items()])

    def _ask(self, ask: m.Ask) -> str:
        sweeps = [ask.sweeps[position] for position in ask.sweep if position < len(ask.sweeps)]
        if not (count := sum(map(len, sweeps))):
            return f"{self._at(ask.slots)}has no price to ask"
        span = self._span([*chain.from_iterable(ask.sweeps)])
        return f"{self._at(ask.slots)}asks {counted(count, 'price')} at once: {span}{self._cents}/kWh?"

    def _pin(self, pin: m.Pin) -> str:
        if pin.stage == "check" and pin.bids is None:  # In a trace of version 2.
            return "RANGE CHECK of each bid, since a total was impossible"
        what = "searches again" if pin.stage == "second-search" else f"pins {self._demand(pin.demand_kwh)}"
        return f"{what}; " + (
            f"LEAVES OUT {self._left_out(pin.left_out)}" if pin.left_out else "counts every RU"
        )

    def _outcome(self, outcome: m.Outcome) -> str:
        traded = [price for price in outcome.prices if price is not None]
        if outcome.void:
            return f"{self._at(outcome.slots)}GIVES UP: a check failed, so there is no trade"
        what = "no trade"
        if traded:
            offered = self._kwh(sum(outcome.supply_kwh))
            what = f"{offered} kWh offered at {self._span(traded)}{self._cents}/kWh"
        if outcome.missed:
            what += f"; MISSED {counted(outcome.missed, 'slot')} that had begun"
        named = f" that NAMES {_some([*map(self.name, outcome.culprits)])}" if outcome.culprits else ""
        return f"{self._at(outcome.slots)}OPENS: {what}" + (", after a range check" * outcome.checked) + named

    def _only(self, only: Sequence[str] | None) -> str:
        return f" (to {_some([self.name(party) for party in only])})" if only else ""

    def _status(self, status: m.Status) -> str:
        if status.tariff is not None:
            return f"asks for the tariff from {self.when(status.tariff)}"
        if status.beat is not None:
            return "checks its own link"
        if status.billing:
            return "is computing the bills"
        if status.state == "gone":
            return "GONE" + ("" if status.until is None else f" until {self.when(status.until)}")
        if status.state == "done" or status.next is None or not self._dated:
            return status.state
        return f"ready, settled up to {self.when(status.next)}"

    def _price(self, price: m.Price) -> str:
        asked = list(chain.from_iterable(price.prices))
        what = (
            f"{len(asked)} prices, {self._span(asked)}"
            if len(asked) > 3
            else ", ".join(map(self._rate, asked))
        )
        again = f" AGAIN ({price.retry})" if price.retry else ""
        what += f"{self._cents}/kWh?{self._only(price.only)}"
        return f"{self._at(price.slots)}round {price.round}{again}: {what}"

    def _offer(self, offer: m.Offer) -> str:
        if offer.masked is not None:
            return "offers, masked: " + _some([*chain.from_iterable(offer.masked)], 1)
        values = [value for row in offer.kwh or () for value in row]
        if len(values) > 8:
            return (
                f"makes {len(values)} offers, from {self._kwh(min(values))} to {self._kwh(max(values))} kWh"
            )
        return f"offers {', '.join(map(self._kwh, values))} kWh"

    def _search(self, search: m.Search) -> str:
        out = f"LEAVES OUT {self._left_out(search.left_out)}; " if search.left_out else ""
        if len(search.slots) != 1:
            at = self._at([tried.slot for tried in search.slots])
            best = sum(tried.best_cost for tried in search.slots)
            return f"{out}{at}{self._minimum} {self._cost(best)}{self._cents} in all"
        (tried,) = search.slots
        now = ""
        if len(tried.costs) == len(tried.supply_kwh) == 1:
            now = f"supply {self._kwh(tried.supply_kwh[0])} kWh, cost {self._cost(tried.costs[0])}; "
        where = "from the grid alone" if tried.best_price is None else f"at {self._rate(tried.best_price)}"
        return f"{out}{now}{self._minimum} {self._cost(tried.best_cost)} {where}"

    def _award(self, award: m.Award) -> str:
        traded = [price for price in award.prices if price is not None]
        absent = [self.name(group) for group in award.ever_absent]
        what = f"price {self._span(traded)}{self._cents}/kWh" if traded else "no trade"
        if traded and len(award.shares) == 1:
            what += f", taking {award.shares[0]:.1%} of each offer"
        if any(trouble := m.Trouble.of(award.endorsements)):
            what += f" ({trouble})"
        return f"{self._at(award.slots)}AWARD: {what}" + (f"; not counted: {_some(absent)}" if absent else "")

    def _order(self, order: m.Order) -> str:
        owed = (
            f"; owes RUs {self._money.amount(sum(to.values()))} for {month}"
            for month, to in order.owed.items()
        )
        return f"{self._at(order.slots)}orders {self._kwh(sum(order.grid_kwh))} kWh{''.join(owed)}"

    def _result(self, result: m.Result) -> str:
        cost = self._cost(sum(slot.cost for slot in result.slots))
        baseline = self._cost(sum(slot.baseline_cost for slot in result.slots))
        at = self._at([slot.slot for slot in result.slots])
        skipped = sum(bool(slot.unsearchable) for slot in result.slots)
        why = (
            f"; NO SEARCH in {counted(skipped, 'slot')}, whose demand is too large for it" if skipped else ""
        )
        return f"{at}pays {cost}{self._cents}, against {baseline} from the grid alone{why}"
