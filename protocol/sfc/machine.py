"""The shared facility controller: it opens the market, negotiates and settles each window, and closes.

    OPENING -> [TARIFF -> PLANNING -> ROUND -> ... -> ROUND -> SETTLING -> PAUSE] -> DELIVERING -> CLOSING -> CLOSED
                for each window

A live market is also WAITING before each window until it opens, and before DELIVERING until the last slot has ended.
A phase ends when it has nobody left to wait for. `_following` holds every transition, and `_begin` what each
phase starts with.
"""

import math
from enum import Enum, auto

from commonwatt.game.control import BatteryControl
from commonwatt.game.search import Slot
from commonwatt.game.window import Buyer
from commonwatt.protocol.attendance import Attendance
from commonwatt.protocol.books import CLOSED, DELIVERED, Books
from commonwatt.protocol.catchup import CatchUp
from commonwatt.protocol.deadline import Deadline, some_of
from commonwatt.protocol.live.tariffs import held_tariffs
from commonwatt.protocol.machine import Machine, MarketError, Out
from commonwatt.protocol.messages import STILL_OPEN, Call, Message, Offer, Refusal, Status, Tariff
from commonwatt.protocol.sfc.battery import settings_of
from commonwatt.protocol.sfc.ledger import Facility, Ledger
from commonwatt.protocol.sfc.negotiation import Market, Negotiation, Rules
from commonwatt.protocol.terms import GRID, OBSERVER, RETRIES, SFC, SfcSetup, Terms
from commonwatt.protocol.topics import Dropped
from commonwatt.protocol.units import to_cents

_CROWD = 100
_LONGEST_SILENCE = 20.0
"""Seconds. Below the quiet after which an agent reports that it is waiting."""


class Phase(Enum):
    OPENING = auto()
    """The roll call."""
    WAITING = auto()
    TARIFF = auto()
    PLANNING = auto()
    ROUND = auto()
    SETTLING = auto()
    PAUSE = auto()
    """Keeps the pace, and hands control to the shell, which commits and sends before the next window."""
    DELIVERING = auto()
    """The grid must have every order, and time to compute a blind market's last bills."""
    CLOSING = auto()
    """All parties, away or not, get a timeout to complete their books."""
    CLOSED = auto()


class Sfc(Machine):
    def __init__(
        self,
        terms: Terms,
        setup: SfcSetup,
        attendance: Attendance,
        facility: Facility,
        books: Books,
        rules: Rules,
        observed: bool = False,
        pace: float = 0.0,
    ) -> None:
        super().__init__(SFC, terms)
        self._attendance, self._books, self._rules = attendance, books, rules
        self._observed, self._pace = observed, pace
        self._battery = BatteryControl(settings_of(setup.battery), self.calendar) if setup.battery else None
        self._tariffs = held_tariffs(terms, books, rules.tariff)
        buyer = Buyer(
            facility.net_demand, self._slot, self._battery, setup.search, setup.step, terms.price_budget
        )
        self._market = Market(
            terms, setup, attendance, self._tariffs, books, buyer, lambda text: self.notice(text)
        )
        self._ledger = Ledger(self._market, facility)
        self._catch_up = CatchUp(terms, self._ledger.recall)
        self._deadline = Deadline(terms, "SFC")
        self._others = {*attendance.position, *terms.hubs[1:], *([OBSERVER] if observed else [])}
        self.phase = Phase.OPENING
        # Once it has closed, all that is left is to serve whoever still lacks an award.
        self._waiting = set() if self.done and CLOSED.get(books) else set(self._others)
        if terms.live:  # The clock waits for no home.
            self._waiting.intersection_update(terms.hubs)
        self._negotiation: Negotiation | None = None
        self._started = False
        self._complete: set[str] = set()
        """The parties that have said `done`."""
        self._ahead: set[str] = set()
        """The parties that claim a settlement which these books lack."""
        self._window_began: float | None = None
        self._due = math.inf
        """When the phase's next retry is due, or its pause ends."""
        self._sign_due = math.inf
        """When the others need a sign of life, unless a window is settled first."""

    @property
    def done(self) -> bool:
        return self._ledger.next == self.calendar.slots

    @property
    def waiting_for(self) -> str:
        return some_of(self._waiting)

    # Events

    def start(self, now: float) -> list[Out]:
        if self._started:
            self._deadline.reconnected(now)
            return [] if self.phase is Phase.PAUSE else self._ask(now)
        self._started = True
        seconds = math.inf if self.terms.live else self.terms.startup
        return self._wait(self._waiting, seconds, now) + self._move_on(now)

    def receive(self, sender: str, message: Message, now: float) -> list[Out]:
        before, out = len(self._waiting), self._hear(sender, message, now)
        return out if len(self._waiting) == before else out + self._progressed(now)

    def follow(self, now: float) -> list[Out]:
        if (negotiation := self._round) is None:
            return self._move_on(now) if self.phase is Phase.WAITING else []
        negotiation.follow()
        return self._progressed(now)

    def _progressed(self, now: float) -> list[Out]:
        if self.phase is Phase.PAUSE:
            return []
        self._deadline.progress()
        self._set_timer(now + self.terms.retry)
        return self._move_on(now)

    def tick(self, now: float) -> list[Out]:
        out = self._on_timer(now) if now >= self._due else []
        if now >= self._sign_due and not self.finished:
            self._spoke_to_all(now)
            out.append(self.out(STILL_OPEN))
        return out

    # Phases

    def _following(self) -> Phase:
        match self.phase:
            case Phase.CLOSING:
                return Phase.CLOSED
            case Phase.SETTLING:
                return Phase.PAUSE
            case Phase.ROUND if self._pace:
                return Phase.PAUSE
        if self._negotiation:
            return Phase.ROUND if self._negotiation.next_round() else Phase.SETTLING
        window, end = self.terms.window(self._ledger.next), self.calendar.stamp(self.calendar.slots)
        if not self.schedule.has_come(end if self.done else self.schedule.opens(window)):
            return Phase.WAITING
        if self.done:
            return Phase.CLOSING if DELIVERED.get(self._books) else Phase.DELIVERING
        return Phase.TARIFF if self._tariffs.missing(self._span()) else Phase.PLANNING

    def _move_on(self, now: float) -> list[Out]:
        """Go through the phases until one has something to wait for."""
        out: list[Out] = []
        while not self._waiting and not self._halted:
            if self.phase is Phase.ROUND and self._negotiation:
                self._negotiation.finish_round()
                out += self._report(self._negotiation)
            self.phase = self._following()
            out += self._begin(now)
            if self.phase in (Phase.WAITING, Phase.PAUSE, Phase.CLOSED):
                break
        return out

    def _begin(self, now: float) -> list[Out]:
        match self.phase, self._negotiation:
            case Phase.TARIFF | Phase.DELIVERING, _:
                return self._wait({GRID}, self.terms.endurance, now)
            case Phase.WAITING, _:
                self._window_began = None
                self._set_timer(math.inf)
            case Phase.PLANNING, _:
                self._plan(now)
            case Phase.ROUND, Negotiation() as negotiation:
                return self._wait(negotiation.waiting, negotiation.patience, now)
            case Phase.SETTLING, Negotiation() as negotiation:
                return self._settle(negotiation, now)
            case Phase.PAUSE, Negotiation():
                self._set_timer(now + self._pace)
            case Phase.CLOSING, _:
                return self._wait(self._others - self._complete, self.terms.timeout, now)
            case Phase.CLOSED, _:
                CLOSED.put(self._books, True)
                self.finished, self.wake = True, math.inf
                return [self.out(Call(phase="closed"))]
        return []

    def _plan(self, now: float) -> None:
        self._attendance.refresh(self.calendar.stamp(self._ledger.next))
        self._tariffs.forget_before(self._span().start)
        self._negotiation = self._rules.negotiate(self._market, self.terms.window(self._ledger.next))
        if self._window_began is None:
            self._window_began = now

    def _settle(self, negotiation: Negotiation, now: float) -> list[Out]:
        assert self._window_began is not None
        out = self._report(negotiation)
        settled = self._ledger.settle(negotiation, now - self._window_began)
        self._negotiation, self._window_began = None, now
        self._spoke_to_all(now)
        # Each round has had its pause. After the last window, parties whose books are complete will not wait.
        self._set_timer(now if negotiation.rounds or self.done else now + self._pace)
        messages = (settled.award, settled.order, *([settled.result] if self._observed else []))
        return out + list(map(self.out, messages))

    def _report(self, negotiation: Negotiation) -> list[Out]:
        return list(map(self.out, negotiation.report())) if self._observed else []

    def _slot(self, index: int) -> Slot:
        setup, demand = self._market.setup, float(self._market.buyer.net_demand[index])
        retail, feed_in = map(to_cents, self._tariffs.at(index))
        return Slot(demand, retail, feed_in, setup.margin, setup.cost, self.terms.agreement)

    def _span(self) -> range:
        window = self.terms.window(self._ledger.next)
        return self._battery.span(window) if self._battery else window

    # Waiting

    def _wait(self, parties: set[str], seconds: float, now: float) -> list[Out]:
        self._waiting = parties
        self._deadline.begin(seconds)
        return self._ask(now)

    def _ask(self, now: float) -> list[Out]:
        self._set_timer(now + self.terms.retry)
        match self.phase, self._negotiation:
            case Phase.ROUND, Negotiation() as negotiation:
                return list(map(self.out, negotiation.ask(self._deadline)))
            case Phase.WAITING, _:
                return [self.out(STILL_OPEN)]
            case Phase.TARIFF, _:
                return [
                    self.out(Status(state="ready", tariff=at)) for at in self._tariffs.missing(self._span())
                ]
        self._spoke_to_all(now)
        only = self._deadline.named(self._waiting)
        if self.phase is Phase.DELIVERING:
            only = (GRID,)
        elif self.phase is Phase.CLOSING and not self._deadline.retries and len(self._waiting) > _CROWD:
            # Each RU says `done` when its receipt comes, so a first call would only make all speak twice.
            only = tuple(self._waiting - self._attendance.position.keys())
        return [self.out(Call(phase="opening" if self.phase is Phase.OPENING else "closing", only=only))]

    def _set_timer(self, due: float) -> None:
        self._due, self.wake = due, min(due, self._sign_due)

    def _spoke_to_all(self, now: float) -> None:
        """The others give up after `patience` of silence, so several signs of life may be lost in a row."""
        self._sign_due = now + min(self.terms.patience / RETRIES, _LONGEST_SILENCE)
        self._set_timer(self._due)

    def _on_timer(self, now: float) -> list[Out]:
        if self._halted:
            self.doubt_books(self._ledger.next, self._evidence, now)
            self._set_timer(now + self.terms.retry)
            return [self.out(Call(phase="opening", only=tuple(sorted(self._ahead)[:_CROWD])))]
        if self._waiting:
            if not self._deadline.exhausted(now):
                if complaint := self._deadline.complaint(self._waiting):
                    self.notice(complaint)
                return [*self._ask(now), self.out(Status(state="ready", beat=self._deadline.beat))]
            self._give_up()
        return self._move_on(now)

    def _give_up(self) -> None:
        # At the closing, the grid is only waiting for the same RUs.
        missing = some_of(self._waiting - {GRID} or self._waiting)
        hubs = sorted(self._waiting.intersection(self.terms.hubs))
        if self._negotiation:
            self._negotiation.give_up()
        elif hubs and self.phase is not Phase.CLOSING:
            raise MarketError(f"the {hubs[0]} does not answer")
        else:
            self._attendance.away |= self._waiting & self._attendance.position.keys()
        self._waiting = set()
        self.notice(f"no answer from {missing}; going on without")

    # Hearing

    @property
    def _round(self) -> Negotiation | None:
        return self._negotiation if self.phase is Phase.ROUND else None

    def _hear(self, sender: str, message: Message, now: float) -> list[Out]:
        if isinstance(message, Status):
            return self._on_status(sender, message, now)
        if isinstance(message, Tariff):
            self._tariffs.add(message)
            if self.phase is Phase.TARIFF and not self._tariffs.missing(self._span()):
                self._waiting.clear()
            return []
        if isinstance(message, Offer | Refusal):
            if sender not in self._attendance.position:
                raise Dropped("out of turn")
            self._attendance.heard(sender)
        if (negotiation := self._round) is None:
            raise Dropped("stale")
        return negotiation.receive(sender, message)

    def _on_status(self, party: str, status: Status, now: float) -> list[Out]:
        if party == SFC:
            self._deadline.heard(status.beat)
            return []
        if party not in self._others and party != OBSERVER:
            raise Dropped("out of turn")
        if status.state == "gone":
            if party in self._attendance.position and status.until is not None:
                self._excuse(party, status.until)
            return []
        self._answers_call(party, status)
        if party != GRID and party not in self._attendance.position:  # It books no settlements.
            return []
        self._note_progress_of(party, status.next)
        if status.tariff is not None and self._rules.sales_need_tariff:
            return []  # Each award would only make it ask again.
        late, advanced = self._catch_up.serve(party, status.next, self._ledger.next, now)
        if advanced and self.done:
            self._deadline.progress()
        return list(map(self.out, late))

    def _answers_call(self, party: str, status: Status) -> None:
        self._attendance.heard(party)
        (self._complete.add if status.state == "done" else self._complete.discard)(party)
        match self.phase:
            case Phase.OPENING:
                self._waiting.discard(party)
            case Phase.DELIVERING | Phase.CLOSING if party == GRID and status.billing:
                self._deadline.progress()
            case Phase.DELIVERING if party == GRID and status.next == self.calendar.stamp(self._ledger.next):
                DELIVERED.put(self._books, True)
                self._waiting.clear()
            case Phase.CLOSING if status.state == "done":
                self._waiting.discard(party)

    def _note_progress_of(self, party: str, stamp: int | None) -> None:
        was_behind = self._behind
        ahead = stamp is not None and stamp > self.calendar.stamp(self._ledger.next)
        (self._ahead.add if ahead else self._ahead.discard)(party)
        if self._behind and not was_behind and self._rules.repeatable:
            self.notice(
                f"its books have gone backwards: {self._evidence}; settling those windows again, as before"
            )

    @property
    def _behind(self) -> bool:
        """A window is stored before anyone is told of it. It takes the grid's word, or that of most RUs."""
        return GRID in self._ahead or 2 * len(self._ahead) > len(self._attendance.position)

    @property
    def _halted(self) -> bool:
        """To go on would be to settle a window twice, in two ways."""
        return self._behind and not self._rules.repeatable

    @property
    def _evidence(self) -> str:
        who = "the grid has" if GRID in self._ahead else "most RUs have"
        return f"they hold {self._ledger.next:,} settled slots, and {who} more"

    def _excuse(self, ru: str, until: int) -> None:
        if until <= self.calendar.stamp(self._ledger.next):
            raise Dropped("stale")
        self._attendance.excuse(ru, until)
        if self._negotiation:
            self._negotiation.excuse(ru)
