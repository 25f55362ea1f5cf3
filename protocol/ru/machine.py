"""What every residential unit does: accept awards, and invoice the grid. It trusts the SFC in nothing.

`rounds.py` and `blind.py` add the two ways of answering prices.
"""

from abc import abstractmethod
from typing import NamedTuple

import numpy as np

from commonwatt.protocol.books import SALES, Books, StoredSale
from commonwatt.protocol.crypto.keys import Keys
from commonwatt.protocol.live.tariffs import held_tariffs
from commonwatt.protocol.machine import Follower, Out
from commonwatt.protocol.messages import Award, Message, Price, Reason, Receipt, Refusal, Tariff, Trouble
from commonwatt.protocol.ru.household import Household, Outlook
from commonwatt.protocol.ru.invoicing import Invoicing
from commonwatt.protocol.ru.response import Responder
from commonwatt.protocol.terms import SFC, Terms
from commonwatt.protocol.topics import Dropped
from commonwatt.protocol.units import PER_CENT


class Refused(Exception):
    def __init__(self, stamp: int, reason: Reason) -> None:
        self.stamp, self.reason = stamp, reason


class Place(NamedTuple):
    """An RU's place in one market."""

    me: str
    terms: Terms
    grid_key: str
    books: Books
    counted_as: str
    """The name under which an award lists it as absent: its group's, or its own."""
    books_feed_in: bool
    """Whether a sale waits for the tariff. A home that joined has no other record of what its gain is over."""
    keys: Keys | None = None
    """In a signed market."""


class Ru(Follower):
    def __init__(self, place: Place, household: Household, responder: Responder | None) -> None:
        super().__init__(place.me, place.terms)
        self._place, self._books = place, place.books
        self._household, self._responder = household, responder
        self._learner = responder if responder and responder.learns else None
        self._awaiting_awards: Message | None = None
        """A question that overtook an award, of which a response that learns must hear first."""
        self._tariffs = held_tariffs(self.terms, place.books, place.keys.ring.tariff if place.keys else None)
        self._outlook = Outlook(self.calendar, self.terms.horizon, self._tariffs.cents, self.terms.lag)
        self._awaiting_tariff: dict[str, Message] = {}
        """The latest message of each kind that cannot be dealt with yet."""
        self._invoicing = Invoicing(place.me, place.terms, place.grid_key, place.books)
        for first, sale in SALES.scan(place.books):
            self._invoicing.add(first, sale)
            self.next = first + len(sale.prices)

    @abstractmethod
    def answer(self, question: Message, now: float) -> list[Out]: ...

    @abstractmethod
    def offered(self, window: range, prices: list[int | None]) -> list[float]:
        """The kWh that it offered at each awarded price. Raises `Refused` for a price that it did not answer."""

    @abstractmethod
    def forget(self, window: range) -> bool:
        """Drop the answers of a window that is settled. Returns whether there were any."""

    def check(self, award: Award) -> None:
        if not all(0 <= share <= 1 for share in award.shares):
            raise Refused(award.slots[0], "bad-share")

    def acknowledge(self, receipt: Receipt) -> None:
        self._invoicing.acknowledge(receipt.month)

    def booked(self, window: range, sale: StoredSale) -> None:
        """Called with each new sale."""

    @property
    def done(self) -> bool:
        return self.next == self.calendar.slots and self._invoicing.complete

    def start(self, now: float) -> list[Out]:
        self._tell_learner()
        return super().start(now)

    def follow(self, now: float) -> list[Out]:
        """By the clock, every window that has begun is settled, or soon will be."""
        if begun := self.schedule.begun(range(self.calendar.slots)):
            self.market_is_at(self.terms.window(begun - 1).stop)
        return self.ask_to_catch_up(now)

    def repeat(self, now: float) -> list[Out]:
        return [self.out(invoice) for invoice in self._invoicing.due(now, again=True)]

    def handle(self, sender: str, message: Message, now: float) -> list[Out]:
        if isinstance(message, Tariff):
            self._tariffs.add(message)
            held, self._awaiting_tariff = self._awaiting_tariff, {}
            return [out for each in held.values() for out in self._handle_held(each, now)]
        if isinstance(message, Receipt) and message.lacks:
            return [self.out(invoice) for invoice in self._invoicing.again(message.lacks)]
        if isinstance(message, Receipt):
            was_done = self.done
            self.acknowledge(message)
            return [self.status()] if self.done and not was_done else []
        try:
            return self._on_award(message, now) if isinstance(message, Award) else self.answer(message, now)
        except Refused as refused:
            round = message.round if isinstance(message, Price) else None
            return [self.out(Refusal(slot=refused.stamp, round=round, reason=refused.reason))]

    def _handle_held(self, message: Message, now: float) -> list[Out]:
        try:
            return self.handle(SFC, message, now)
        except Dropped:
            return []  # Its window was settled meanwhile.

    def put_off(self, window: range, question: Message, now: float) -> list[Out] | None:
        """None if the question can be answered now. Otherwise it waits, and these ask for what is lacking."""
        if window.start < self.next:
            raise Dropped("stale")
        if self.market_is_at(window.start) and self._learner:
            self._awaiting_awards = question
            return self.ask_to_catch_up(now)
        return self._ask_for_tariff(window, question) or None

    def _ask_for_tariff(self, window: range, message: Message) -> list[Out]:
        """Nothing if the tariff is at hand. Otherwise the message waits for it."""
        missing = self._tariffs.missing(window)
        if missing:
            self._awaiting_tariff[message.kind] = message
        return [self.status(tariff=stamp) for stamp in missing]

    def whole_window(self, stamps: tuple[int, ...]) -> range:
        """The calendar is pinned, so the SFC cannot invent a slot."""
        window = self.terms.window_at(stamps[0])
        if window is None or stamps != self.calendar.stamps(window):
            raise Refused(stamps[0], "unknown-slot")
        return window

    def _offered(self, window: range, prices: list[int | None], now: float) -> list[float]:
        try:
            return self.offered(window, prices)
        except Refused:
            if self.known >= window.stop:  # The market has moved on, so no other award will come.
                when = self.calendar.local(window.start).isoformat()
                evidence = f"unless the SFC is cheating, it sold at {when}, and they hold no such offer"
                self.doubt_books(self.position, evidence, now)
            raise

    def _on_award(self, award: Award, now: float) -> list[Out]:
        if not len(award.slots) == len(award.prices) == len(award.shares) == len(award.absent):
            raise Dropped("malformed")
        window = self.whole_window(award.slots)
        counted = award.counts(self._place.counted_as)
        prices = [price if mine else None for price, mine in zip(award.prices, counted, strict=True)]
        if window.start < self.next:
            accepted = SALES.get(self._books, window.start)
            if not accepted or (accepted.prices, accepted.shares) != (prices, list(award.shares)):
                raise Refused(award.slots[0], "second-award")
            return []
        self.check(award)
        if self.market_is_at(window.start):
            return self.hold(window.start, award, now)
        needs_tariff = any(prices) and (self._place.books_feed_in or self._learner)
        if needs_tariff and (asking := self._ask_for_tariff(window, award)):
            return asking
        tariff = None if self._tariffs.missing(window) else self._tariffs.over(window)
        sale = StoredSale(
            prices=prices,
            shares=list(award.shares),
            offered=self._offered(window, prices, now),
            feed_in=list(tariff[1]) if tariff else None,
            retail=list(tariff[0]) if tariff else None,
            left_out=counted.count(False),
            answered=self.forget(window),
            billed=bool(self.terms.blind and award.endorsements),
            trouble=Trouble.of(award.endorsements if self.terms.blind else None),
        )
        SALES.put(self._books, sale, window.start)
        self._invoicing.add(window.start, sale)
        self.booked(window, sale)
        self._tariffs.forget_before(window.stop)
        # An RU that was left out without hearing a question must speak up to be counted again.
        unheard = sale.left_out and not sale.answered and window.stop >= self.known
        out = self.settled(window.stop) or (self.speak_up(now) if unheard else [])
        self._tell_learner()
        if self._awaiting_awards and self.next >= self.known:
            question, self._awaiting_awards = self._awaiting_awards, None
            out += self._handle_held(question, now)
        return out + [self.out(invoice) for invoice in self._invoicing.due(now)]

    def _tell_learner(self) -> None:
        """From the books, so that in a run that is resumed, a new object hears of the earlier slots too."""
        while self._learner and self._learner.told < self.next:
            window = self.terms.window(self._learner.told)
            stored = SALES.get(self._books, window.start)
            assert stored
            prices, feed_in = np.array([stored.prices, stored.feed_in or [0] * len(window)], float) / PER_CENT
            offered, shares = np.array([stored.offered, stored.shares])
            sales = self._household.sales(window, prices, offered, shares, feed_in, self.calendar)
            for sale in sales[self._learner.told - window.start :]:
                self._learner.tell(sale)
