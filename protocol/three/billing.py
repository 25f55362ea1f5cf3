"""The monthly bills, which the three compute from the masked offers at the prices that they have all signed.

The grid, which alone sees them, begins each period's computation and keeps its time. The others only answer.
"""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from hashlib import sha256

import numpy as np

from commonwatt.protocol.bills import Period, rates
from commonwatt.protocol.books import BILL_ATTEMPTS, OUTCOMES, SOLD, Books
from commonwatt.protocol.crypto import circuits
from commonwatt.protocol.crypto.masks import blocks_of
from commonwatt.protocol.crypto.pairs import HeldMasks
from commonwatt.protocol.crypto.sharing import Program, Session, Words
from commonwatt.protocol.machine import Machine, Out
from commonwatt.protocol.messages import Exchange, Message, Stall
from commonwatt.protocol.terms import GRID, THREE, Terms
from commonwatt.protocol.three.computation import Computation, Job
from commonwatt.protocol.three.seat import Seat
from commonwatt.protocol.topics import Dropped, from_base64

_AT_ONCE = 1024
"""Homes."""
Bills = list[list[int]] | None


class Sales:
    """A period's traded slots, with each home's masked offer in each."""

    def __init__(self, terms: Terms, rus: Sequence[str], period: Period, books: Books) -> None:
        assert terms.blind
        self._rus, self._digest = rus, sha256(repr(period).encode())
        stamps, prices, shares = list[int](), list[int](), list[float]()
        words, counted = [np.zeros((len(rus), 0), np.uint64)], [np.zeros((len(rus), 0), bool)]
        for first in range(terms.window(period.slots.start).start, period.slots.stop, terms.horizon):
            outcome = OUTCOMES.get(books, first)
            assert outcome
            traded = [(at, price) for at, price in enumerate(outcome.prices) if price is not None]
            if not (
                billed := [column for column, (at, _) in enumerate(traded) if first + at in period.slots]
            ):
                continue
            for at, price in (traded[column] for column in billed):
                stamps.append(outcome.slots[at])
                prices.append(price)
                shares.append(outcome.shares[at])
            present = np.array([ru not in outcome.left_out for ru in rus])
            window = np.zeros((len(rus), len(traded)), np.uint64)
            try:
                window[present] = np.frombuffer(from_base64(SOLD.get(books, first) or ""), "<u8").reshape(
                    -1, len(traded)
                )
            except (Dropped, ValueError):
                raise books.damaged("a record of sales does not fit its outcome") from None
            words.append(window[:, billed])
            counted.append(np.repeat(present[:, None], len(billed), axis=1))
        self._words, self._counted = np.concatenate(words, axis=1), np.concatenate(counted, axis=1)
        self._blocks = blocks_of(stamps, prices)
        each = [rates(price, share, terms.blind.per_kwh) for price, share in zip(prices, shares, strict=True)]
        self.rates = list(zip(*each, strict=True))
        """For kWh and for cents. Empty if nothing was traded."""
        for part in (self._blocks, repr(each).encode(), self._counted.tobytes(), self._words.tobytes()):
            self._digest.update(part)

    @property
    def digest(self) -> bytes:
        return self._digest.digest()

    def most(self, offer: int) -> list[list[int]]:
        """The greatest bill of each home, if it offers no more units than this. As in `circuits.bills`."""
        totals = self._counted @ np.array(self.rates, float).T * offer / 2.0**circuits.FRACTION
        return [[int(total * (1 + 1e-9)) + 1 for total in home] for home in totals.tolist()]

    def batches(self, masks: HeldMasks) -> Iterator[Words]:
        """This party's shares of the offers, which are 0 where a home was not counted."""
        for first in range(0, len(self._rus), _AT_ONCE):
            homes = slice(first, first + _AT_ONCE)
            pairs = zip(self._rus[homes], self._words[homes, :, None].repeat(2, axis=2), strict=True)
            shares = np.stack([masks.shares(ru, self._blocks, words)[..., 0] for ru, words in pairs], axis=1)
            yield shares * self._counted[homes]


class Billing(Machine):
    """As the SFC and the trustee take part. `grid/payouts.py` adds the grid's."""

    def __init__(self, seat: Seat, books: Books) -> None:
        super().__init__(seat.me, seat.terms)
        self._seat, self._books, self._periods = seat, books, seat.history.periods.closed
        self._slots = self.calendar.months()
        self._month: str | None = None
        self._computation: Computation[Bills] | None = None
        """The latest. Once it has finished, it only answers for lost messages."""
        self._early: dict[str, Exchange] = {}
        """Each peer's first message of some bills, until the grid's has come and this party has settled the month."""

    @property
    def done(self) -> bool:
        return True

    @property
    def waiting_for(self) -> str:
        return ""

    def start(self, now: float) -> list[Out]:
        return []

    def tick(self, now: float) -> list[Out]:
        return []

    def follow(self, now: float) -> list[Out]:
        with suppress(Dropped):
            return self._join(GRID, self._early[GRID]) if GRID in self._early else []
        return []

    def receive(self, sender: str, message: Message, now: float) -> list[Out]:
        if sender == self.me:
            return []
        if sender not in THREE or not isinstance(message, Exchange):
            raise Dropped("out of turn")
        if self._computation is None or message.month != self._month:
            if slots := self._slots.get(message.month or ""):
                self._seat.market_is_at(slots.stop, now)  # After the last window, nothing else would say so.
            return self._join(sender, message)
        out = self._computation.receive(sender, message)
        asked = sender == GRID and isinstance(message, Stall) and self._computation.awaited
        return out + ([self._computation.stall()] if asked else [])

    def _sales(self, period: Period) -> Sales:
        return Sales(self.terms, self._seat.rus, period, self._books)

    def _prepare(self, period: Period, sales: Sales) -> Computation[Bills]:
        def program(session: Session) -> Program[Bills]:
            return circuits.bills(session, sales.rates, sales.batches(self._seat.masks))

        month, slot = period.months[-1], self.calendar.stamp(period.slots.start)
        job = Job(f"the bills of {month}", slot, month, sales.digest, program, BILL_ATTEMPTS, period.number)
        self._month, self._computation = month, self._seat.compute(job)
        return self._computation

    def _join(self, sender: str, message: Exchange) -> list[Out]:
        if self.me == GRID:
            raise Dropped("stale")
        if sender != GRID or (period := self._periods.get(message.month or "")) is None:
            self._early[sender] = message
            return []
        self._early.pop(GRID, None)
        begun = BILL_ATTEMPTS.get(self._books, period.number)
        if begun and message.attempt <= begun.latest and not isinstance(message, Stall):
            raise Dropped("stale")
        if not (sales := self._sales(period)).rates:
            raise Dropped("out of turn")
        computation, early, self._early = self._prepare(period, sales), self._early, {}
        out = computation.receive(sender, message)
        for peer, share in early.items():
            with suppress(Dropped):
                out += computation.receive(peer, share) if share.month == message.month else []
        return out
