"""The grid's part in a blind market's bills: it begins each period's, keeps their time, and alone reads them."""

import math

from commonwatt.protocol.bills import Period
from commonwatt.protocol.books import PAYOUTS, Bill, Books, Payout
from commonwatt.protocol.deadline import some_of
from commonwatt.protocol.machine import Out
from commonwatt.protocol.messages import Message, Stall
from commonwatt.protocol.sweep import allowed_offer
from commonwatt.protocol.terms import SFC, TRUSTEE
from commonwatt.protocol.three.billing import Billing, Sales
from commonwatt.protocol.three.seat import Seat


class Payouts(Billing):
    def __init__(self, seat: Seat, books: Books) -> None:
        super().__init__(seat, books)
        self.made = {payout.months[-1]: payout for _, payout in PAYOUTS.scan(books)}
        """By the period's last month."""
        self._open: tuple[Period, Sales] | None = None
        self._held: set[str] = set()
        """Those that it has given up on, until another period ends or it restarts."""
        self._periods_seen = self._retries = 0
        self._stalling: set[str] = set()

    @property
    def done(self) -> bool:
        return len(self.made) == len(self._periods)

    @property
    def busy(self) -> bool:
        return self._open is not None or not all(map(self._has_ended, self._periods.values()))

    def _has_ended(self, period: Period) -> bool:
        """A live market settles a slot before it begins, and nobody is to be paid for energy that is yet to come."""
        return self.schedule.has_come(self.calendar.stamp(period.slots.stop))

    @property
    def waiting_for(self) -> str:
        if not (self._open and self._computation):
            return ""
        return some_of({SFC, TRUSTEE} - self._stalling or self._computation.awaited)

    def start(self, now: float) -> list[Out]:
        return self.follow(now)

    def receive(self, sender: str, message: Message, now: float) -> list[Out]:
        computation = self._computation
        steps, out = computation and computation.steps, super().receive(sender, message, now)
        self._stalling |= {sender} if isinstance(message, Stall) else set()
        if self._open and computation and computation.steps != steps:
            self._progressed(now)
        return out + self.follow(now)

    def tick(self, now: float) -> list[Out]:
        assert self._computation
        self._retries += 1
        if self._retries * self.terms.retry > self.terms.patience:
            self._hold(f"no answer from {self.waiting_for}")
            return self.follow(now)
        self.wake = now + self.terms.retry
        return [self._computation.stall()]

    def follow(self, now: float) -> list[Out]:
        if self._periods_seen != len(self._periods):
            self._periods_seen = len(self._periods)
            self._held.clear()
        if self._open and self._computation:
            if self._computation.result is not None:
                self._pay(*self._open, self._computation.result)
            elif self._computation.given_up:
                self._hold("their checks keep failing")
        for month, period in self._periods.items() if not (self._open or self.done) else ():
            if month in self.made or month in self._held or not self._has_ended(period):
                continue
            if not (sales := self._sales(period)).rates:
                self._pay(period, sales, [[0, 0]] * len(self._seat.rus))
                continue
            self._open = period, sales
            self._progressed(now)
            return self._prepare(period, sales).begin()
        return []

    def _progressed(self, now: float) -> None:
        self.wake, self._retries = now + self.terms.retry, 0
        self._stalling.clear()

    def _pay(self, period: Period, sales: Sales, amounts: list[list[int]]) -> None:
        assert self.terms.blind
        bills = {ru: Bill(*bill) for ru, bill in zip(self._seat.rus, amounts, strict=True)}
        limits = sales.most(allowed_offer(self.terms.blind)) if sales.rates else amounts
        impossible = tuple(
            ru
            for (ru, bill), most in zip(bills.items(), limits, strict=True)
            if not all(0 <= amount <= limit for amount, limit in zip(bill, most, strict=True))
        )
        if impossible:
            self.notice(
                f"the bill of {some_of(set(impossible))} for {period.months[-1]} is impossible; not paid"
            )
        payout = self.made[period.months[-1]] = Payout(
            months=period.months, bills=bills, impossible=impossible
        )
        PAYOUTS.put(self._books, payout, period.number)
        self._open, self.wake = None, math.inf

    def _hold(self, cause: str) -> None:
        assert self._month
        self.notice(f"the bills of {self._month} are held up: {cause}; it will try again")
        self._held.add(self._month)
        self._open, self.wake, self._computation = None, math.inf, None
