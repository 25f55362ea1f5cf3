"""The trustee: it fixes which homes count, leads the search, and confirms what was opened.

for each window: demand -> bids -> pin -> search -> opening -> outcome
If a total is impossible, a range check and a second search come before the outcome.
"""

import math
from collections.abc import Mapping
from contextlib import suppress

import numpy as np

from commonwatt.game.cost import bought
from commonwatt.game.supply import Absence
from commonwatt.protocol.attendance import Attendance
from commonwatt.protocol.books import BIDS, CHECKS, CLOSED, HALF, OUTCOMES, Books, Check
from commonwatt.protocol.computation import Answer, Computation, Task, Words, month_of, searched
from commonwatt.protocol.crypto.keys import Keys
from commonwatt.protocol.crypto.signing import confirm
from commonwatt.protocol.deadline import Deadline, some_of
from commonwatt.protocol.machine import Follower, Out
from commonwatt.protocol.messages import (
    Bid,
    Demand,
    Message,
    Opening,
    Outcome,
    Pin,
    Reminder,
    Share,
    Stage,
    Stall,
    Status,
    Tariff,
)
from commonwatt.protocol.sizes import award_of
from commonwatt.protocol.sweep import Sweep, window_sweep
from commonwatt.protocol.tariffs import Tariffs
from commonwatt.protocol.terms import GRID, THREE, TRUSTEE, BlindTerms, Terms
from commonwatt.protocol.topics import Dropped, from_base64, to_base64
from commonwatt.protocol.units import MAX_OFFER


class Trustee(Follower):
    _demand: tuple[float, ...] | None
    _bids: dict[str, Words]

    def __init__(
        self, terms: Terms, blind: BlindTerms, attendance: Attendance, keys: Keys, books: Books
    ) -> None:
        super().__init__(TRUSTEE, terms)
        self._blind, self._attendance, self._keys, self._books = blind, attendance, keys, books
        self._rus = list(attendance.position)
        self._computation = Computation(terms, keys, books)
        self._tariffs = Tariffs(self.calendar)
        self._deadline = Deadline(terms, TRUSTEE)
        self._connected = False
        self._before_tariff: dict[str, Bid] = {}
        self._grid_ready: Pin | None = None
        if pin := self._computation.pin:
            self.next = self.calendar.index(pin.slot) or 0
        while outcome := OUTCOMES.get(books, self.next):
            self.next += len(outcome.slots)
        self._new_window()
        if pin and pin.slot == self.calendar.stamp(self.next):
            self._demand = pin.demand_kwh
            try:
                self._bids = {ru: _words(from_base64(words)) for ru, words in (BIDS.get(books) or {}).items()}
            except (Dropped, ValueError):
                raise books.damaged("a record of bids has the wrong form") from None

    def _new_window(self) -> None:
        self._demand, self._bids = None, {}
        self._left_out: dict[str, Absence] = {}
        self._waiting: set[str] | None = None
        """The homes whose bids are still wanted. None unless they are being collected."""
        self._task: Task | None = None
        self._tariffs.forget_before(self.next)
        self.set_alarm(math.inf)

    @property
    def done(self) -> bool:
        """Until the SFC says that it is closing, it may need the last outcome again."""
        return self.next == self.calendar.slots and bool(CLOSED.get(self._books))

    @property
    def waiting_for(self) -> str:
        if self._waiting:
            return some_of(self._waiting)
        return "the SFC or the grid" if self._task else super().waiting_for

    def market_is_at(self, index: int) -> bool:
        if index == self.next == self.calendar.slots and not self.done:
            CLOSED.put(self._books, True)
        return super().market_is_at(index)

    @property
    def position(self) -> object:
        return self.next, self._computation.pin

    def _behind(self, evidence: str, now: float) -> Dropped:
        """The trustee stores each pin, half and outcome before another party sees it, so it is never behind."""
        self.doubt_books(self.position, evidence, now)
        return Dropped("ahead of the books")

    def _lacks_outcomes(self, settled: int) -> str:
        return f"the SFC has settled {settled:,} slots, and they hold the outcomes of {self.next:,}"

    def repeat(self, now: float) -> list[Out]:
        if self.next < self.known:  # The SFC is closing.
            self._behind(self._lacks_outcomes(self.known), now)
        return []

    def start(self, now: float) -> list[Out]:
        if self._connected:
            self._deadline.reconnected(now)
        self._connected = True
        return super().start(now) + (self._proceed(now) if self._task is None else [])

    def handle(self, sender: str, message: Message, now: float) -> list[Out]:
        match message:
            case Share() | Stall() if sender in THREE:
                return self._on_exchange(sender, message, now)
            case Bid() if sender in self._attendance.position:
                return self._on_bid(sender, message, now)
            case Status():
                return self._on_status(sender, message, now)
            case Demand():
                return self._on_demand(message, now)
            case Opening() if sender == GRID:
                return self._on_opening(message, now)
            case Tariff():
                self._tariffs.add(message)
                early, self._before_tariff = self._before_tariff, {}
                for ru, bid in early.items():
                    with suppress(Dropped):
                        self._on_bid(ru, bid, now)
                return self._proceed(now) if self._task is None else []
        raise Dropped("out of turn")

    @property
    def _sweep(self) -> Sweep | None:
        window = self.terms.window(self.next)
        if self.next == self.calendar.slots or self._tariffs.missing(window):
            return None
        return window_sweep(self.terms, window, *self._tariffs.over(window))

    # Collecting bids

    def _on_demand(self, demand: Demand, now: float) -> list[Out]:
        window = self.terms.window_at(demand.slot)
        if window is None or len(demand.demand_kwh) != len(window):
            raise Dropped("unknown slot")
        if window.start > self.next:
            raise self._behind(self._lacks_outcomes(window.start), now)
        outcome = OUTCOMES.get(self._books, window.start) if window.start < self.next else None
        if (outcome.demand_kwh if outcome else self._demand) not in (None, demand.demand_kwh):
            raise Dropped("changed demand")
        if outcome:
            return [self.out(outcome)]
        if self._demand is not None:
            return []
        self._demand = demand.demand_kwh
        return self._proceed(now)

    def _proceed(self, now: float) -> list[Out]:
        """Once the demand and the tariff are both here, collect the bids, or take up what a crash cut short."""
        if self._demand is None or self._waiting is not None:
            return []
        self.set_alarm(now + self.terms.retry)
        if (sweep := self._sweep) is None:
            return [self.status(tariff=at) for at in self._tariffs.missing(self.terms.window(self.next))]
        if (pin := self._computation.pin) and pin.slot == sweep.stamps[0]:
            self._task = Task(self.terms, self._rus, sweep, pin)
            return self.ring(now)
        self._attendance.refresh(sweep.stamps[0])
        month = month_of(self.terms, self.next)
        barred = [
            ru for _, check in CHECKS.scan(self._books) if check.month == month for ru in check.culprits
        ]
        self._left_out |= dict.fromkeys(barred, "impossible")
        self._waiting = set(self._rus).difference(self._attendance.away, self._bids, self._left_out)
        if not searched(sweep, self._demand):
            return self._close(Answer({}), dict.fromkeys(sorted(self._attendance.away), "away"))
        self._deadline.begin(self.terms.timeout)
        return [] if self._waiting else self._pin(now)

    def _on_bid(self, ru: str, bid: Bid, now: float) -> list[Out]:
        sweep = self._sweep
        if sweep is None and bid.slot == self.calendar.stamp(self.next):
            self._before_tariff[ru] = bid
            return []
        if sweep is None or bid.slot != sweep.stamps[0] or self._task or self._pinned or ru in self._bids:
            self._attendance.heard(ru)
            raise Dropped("stale")
        if bid.prices != sweep.digest:
            raise Dropped("other prices")
        self._attendance.heard(ru)
        words = from_base64(bid.words)
        if len(words) == len(sweep.blocks):
            self._bids[ru] = _words(words)
        else:
            self._left_out[ru] = "impossible"
        return self._no_longer_waiting(ru, now)

    @property
    def _pinned(self) -> bool:
        pin = self._computation.pin
        return pin is not None and pin.slot == self.calendar.stamp(self.next)

    def _on_status(self, party: str, status: Status, now: float) -> list[Out]:
        if party == TRUSTEE:
            self._deadline.heard(status.beat)
        elif party in self._attendance.position:
            if status.state != "gone":
                self._attendance.heard(party)
            elif status.until is not None and status.until > self.calendar.stamp(self.next):
                self._attendance.excuse(party, status.until)
                return self._no_longer_waiting(party, now)
        return []

    def _no_longer_waiting(self, ru: str, now: float) -> list[Out]:
        if not self._waiting or ru not in self._waiting:
            return []
        self._waiting.remove(ru)
        self._deadline.progress()
        self.set_alarm(now + self.terms.retry)
        return [] if self._waiting else self._pin(now)

    def _remind(self, waiting: set[str], now: float) -> list[Out]:
        if self._deadline.exhausted(now):
            self.notice(f"no answer from {some_of(waiting)}; going on without")
            self._attendance.away |= waiting
            self._left_out |= dict.fromkeys(waiting, "silent")
            return self._pin(now)
        if complaint := self._deadline.complaint(waiting):
            self.notice(complaint)
        reminder = Reminder(slot=self.calendar.stamp(self.next), only=self._deadline.named(waiting))
        return [self.out(reminder), self.out(Status(state="ready", beat=self._deadline.beat))]

    def _pin(self, now: float) -> list[Out]:
        """Every home whose bid has come counts, and nobody else has a say in that."""
        self._waiting = None
        absent = (ru for ru in self._rus if ru in self._left_out or ru not in self._bids)
        left_out = {ru: self._left_out.get(ru, "away") for ru in absent}
        BIDS.put(self._books, {ru: to_base64(words.tobytes()) for ru, words in self._bids.items()})
        return self._attempt("search", left_out, now)

    # Computing

    def _attempt(self, stage: Stage, left_out: dict[str, Absence], now: float) -> list[Out]:
        sweep, before = self._sweep, self._computation.pin if self._pinned else None
        assert sweep and self._demand
        if len(self._rus) - len(left_out) < self._blind.min_sellers:
            return self._close(Answer({}), left_out)
        attempt = before.attempt + 1 if before else 0
        pin = Pin(
            slot=sweep.stamps[0], demand_kwh=self._demand, left_out=left_out, stage=stage, attempt=attempt
        )
        self._task = Task(self.terms, self._rus, sweep, pin)
        self.set_alarm(now + self.terms.retry)
        return [
            self.out(pin),
            *self._computation.begin(self._task, [self._bids[ru] for ru in self._task.homes]),
        ]

    @property
    def _committed(self) -> bool:
        """Whether its half of the latest attempt is stored, and so may have reached the grid."""
        stored = HALF.get(self._books)
        return stored is not None and stored.pin == self._computation.pin

    def ring(self, now: float) -> list[Out]:
        """Nothing has moved for a while. The trustee alone keeps time: the others answer a repeated pin."""
        self.set_alarm(now + self.terms.retry)
        computation, task = self._computation, self._task
        if self._waiting:
            return self._remind(self._waiting, now)
        if task is None:
            return self._proceed(now)
        if self._committed and computation.half:
            return [computation.opening(task, from_base64(computation.half.answer))]
        if computation.lost:
            return self._attempt(task.pin.stage, task.pin.left_out, now)
        return [self.out(task.pin), computation.stall()]

    def _on_exchange(self, sender: str, message: Share | Stall, now: float) -> list[Out]:
        computation, task, steps = self._computation, self._task, self._computation.steps
        at, pin = (message.slot, message.attempt), computation.pin
        if message.slot >= self.calendar.stamp(self.next) and (pin is None or at > (pin.slot, pin.attempt)):
            raise self._behind(f"the {sender} is in a search that they have no record of starting", now)
        if task is None or at != (task.pin.slot, task.pin.attempt):
            raise Dropped("stale")
        if message.step is None and sender != TRUSTEE and not self._committed:
            return self._attempt(task.pin.stage, task.pin.left_out, now)
        out = computation.receive(sender, message)
        if computation.steps != steps:
            self.set_alarm(now + self.terms.retry)
            out += self._open(task)
        return out

    def _open(self, task: Task) -> list[Out]:
        """Once both have their halves, store this one, and only then let the grid see it."""
        half = self._computation.half
        if not (half and half.pin == task.pin == self._grid_ready):
            return []
        HALF.put(self._books, half)
        return [self._computation.opening(task, from_base64(half.answer))]

    def _on_opening(self, opening: Opening, now: float) -> list[Out]:
        computation, task, half = self._computation, self._task, self._computation.half
        at = (opening.slot, opening.attempt)
        if opening.sealed and opening.slot >= self.calendar.stamp(self.next):
            stored = HALF.get(self._books)
            if stored is None or at > (stored.pin.slot, stored.pin.attempt):
                raise self._behind("the grid holds the trustee's half of an answer, and they do not", now)
        if task is None or at != (task.pin.slot, task.pin.attempt):
            raise Dropped("stale")
        if opening.sealed is None:
            self._grid_ready = task.pin
            return self._open(task)
        if half is None or not self._committed:
            raise Dropped("out of turn")
        own = from_base64(half.answer)
        theirs = computation.opened(task, GRID, opening.sealed)
        answer = task.answer(half.model_copy(update={"other": to_base64(theirs[: len(own)])}))
        if task.pin.stage == "check":
            return self._after_check(task.pin, answer.culprits, now)
        if answer.impossible and task.pin.stage == "search":
            return self._check(task.pin, now)
        supply, their_supply = task.supply_at(half, answer), theirs[len(own) :]
        if len(their_supply) != supply.nbytes:
            return self._close(Answer({}), task.pin.left_out)
        totals = (supply + np.frombuffer(their_supply, "<u8")).tolist()
        return self._close(answer, task.pin.left_out, dict(zip(answer.winners, totals, strict=True)))

    def _check(self, pin: Pin, now: float) -> list[Out]:
        when = f"a total is impossible in the window at {self.calendar.local(self.next).isoformat()}"
        if not self._computation.checks_left(self.next):
            self.notice(f"{when}, and this month's range checks are used up, so it has no trade")
            return self._close(Answer({}), pin.left_out)
        self.notice(f"{when}; range-checking each home's bid")
        CHECKS.put(self._books, Check(month=month_of(self.terms, self.next)), self.next)
        return self._attempt("check", pin.left_out, now)

    def _after_check(self, pin: Pin, culprits: tuple[str, ...], now: float) -> list[Out]:
        if not culprits:
            self.notice(
                "the range check found no home at fault, so one of the three is; the window has no trade"
            )
            return self._close(Answer({}), pin.left_out)
        self.notice(f"{some_of(set(culprits))} sent impossible amounts; left out until the month's end")
        CHECKS.put(self._books, Check(month=month_of(self.terms, self.next), culprits=culprits), self.next)
        return self._attempt("second-search", pin.left_out | dict.fromkeys(culprits, "impossible"), now)

    def _close(
        self, answer: Answer, left_out: dict[str, Absence], totals: Mapping[int, int] = {}
    ) -> list[Out]:
        """Store the window's one outcome. From here on it is repeated, and never computed again."""
        sweep, demand = self._sweep, self._demand
        assert sweep and demand
        prices: list[int | None] = [None] * len(demand)
        supply, shares = [0.0] * len(demand), [0.0] * len(demand)
        for at, total in totals.items():
            if 0 < total <= len(self._rus) * MAX_OFFER * self._blind.per_kwh:
                prices[at], supply[at] = sweep.prices[at][answer.winners[at]], total / self._blind.per_kwh
                shares[at] = float(bought(supply[at], demand[at], self._blind.cost)) / supply[at]
        award = award_of(sweep.stamps, prices, shares, [left_out] * len(demand))
        outcome = Outcome(
            slots=award.slots,
            prices=award.prices,
            supply_kwh=tuple(supply),
            demand_kwh=demand,
            shares=award.shares,
            left_out=left_out,
            checked=CHECKS.get(self._books, self.next) is not None,
            confirmation=confirm(award, self._keys),
        )
        OUTCOMES.put(self._books, outcome, self.next)
        BIDS.clear(self._books)
        self.next += len(demand)
        self._new_window()
        return [self.out(outcome)]


def _words(data: bytes) -> Words:
    return np.frombuffer(data, "<u8").reshape(-1, 2)
