"""What all state machines share: each takes a message or a time, and returns messages."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NamedTuple

from commonwatt.protocol import topics
from commonwatt.protocol.messages import Call, Message, Status
from commonwatt.protocol.schedule import Schedule
from commonwatt.protocol.terms import SFC, Terms

CATCH_UP = 32
"""How many windows the SFC sends at once to a party that is behind."""


class MarketError(Exception):
    """A party cannot go on. The text says why, for the user."""


class Out(NamedTuple):
    topic: str
    """Below the community's prefix."""
    message: Message


class _Doubt(NamedTuple):
    position: object
    evidence: str
    since: float

    @property
    def error(self) -> MarketError:
        return MarketError(
            f"its books have gone backwards: {self.evidence}. Its store was cut short, or is an old copy; "
            "restore its folder from a copy that is up to date, or start a new market"
        )


class Machine(ABC):
    """`receive` raises `Dropped` for a message that it ignores, and has then written nothing."""

    def __init__(self, me: str, terms: Terms) -> None:
        self.me = me
        self.terms = terms
        self.calendar = terms.calendar
        self.schedule = Schedule(terms)
        self.wake = math.inf
        """When `tick` is next due."""
        self.finished = False
        self.failure: MarketError | None = None
        """Why it has finished without doing its job, if it has."""
        self._doubt = _Doubt(None, "", math.inf)
        self.notice: Callable[[str], None] = lambda text: None
        """Tells the user of something that went wrong, and that the party survives."""

    @abstractmethod
    def start(self, now: float) -> list[Out]:
        """Called on every connection and reconnection."""

    @abstractmethod
    def receive(self, sender: str, message: Message, now: float) -> list[Out]: ...

    @abstractmethod
    def tick(self, now: float) -> list[Out]: ...

    @property
    @abstractmethod
    def done(self) -> bool:
        """Whether this party's books are complete."""

    @property
    @abstractmethod
    def waiting_for(self) -> str:
        """What the party waits for, in words, so that it never hangs in silence. Empty if for nobody."""

    def follow(self, now: float) -> list[Out]:
        """Called when another part of the same party has moved on, or in a live market the time has."""
        return []

    def set_clock(self, now: float, time: float) -> None:  # noqa: B027
        """In a live market, called before each event with the wall clock's `time`, in UTC seconds."""

    def out(self, message: Message, reader: str | None = None) -> Out:
        return Out(topics.topic(message.kind, self.me, reader), message)

    def doubt_books(self, position: object, evidence: str, now: float) -> None:
        """Another party shows that this one, whose books are at `position`, was once further on.

        No single message stops a party. It stops if it is shown the same for half a timeout, and has not moved.
        """
        if position != self._doubt.position:
            self._doubt = _Doubt(position, evidence, now)
            self.notice(f"its books may have gone backwards: {evidence}")
        elif now - self._doubt.since >= self.terms.timeout / 2:
            raise self._doubt.error


class Follower(Machine):
    """A party that the SFC calls: it reports its status, catches up, and leaves when the market closes."""

    def __init__(self, me: str, terms: Terms) -> None:
        super().__init__(me, terms)
        self.next = 0
        """The first slot that it has no settlement for."""
        self._heard = False
        self.known = 0
        """How many slots it knows the SFC to have settled."""
        self._since_status = 0
        self._asked_at = -math.inf
        self._gives_up_at = math.inf
        self.alarm = math.inf
        """When `ring` is next due."""
        self._early: dict[int, Message] = {}
        """Settlements that overtook an earlier one, by their first slot."""

    @abstractmethod
    def handle(self, sender: str, message: Message, now: float) -> list[Out]:
        """Any message but a call."""

    def repeat(self, now: float) -> list[Out]:
        """What to send again on a call or a reconnection, beside the status."""
        return []

    @property
    def position(self) -> object:
        """How far its books go."""
        return self.next

    def on_closed(self) -> None:
        if self.next < self.calendar.slots and self._doubt.position == self.position:
            self.failure = self._doubt.error
        elif not self.done:
            self.notice("the market closed before this party's books were complete")

    @property
    def waiting_for(self) -> str:
        if self._heard:
            return "the SFC"
        return "the SFC; if it is running, the broker's access rules may be hiding its messages"

    def status(self, tariff: int | None = None) -> Out:
        self._since_status = 0
        stamp = self.calendar.stamp(self.next)
        return self.out(Status(state="done" if self.done else "ready", next=stamp, tariff=tariff))

    def start(self, now: float) -> list[Out]:
        self._wait(now)
        return [*self.repeat(now), self.status()]

    def receive(self, sender: str, message: Message, now: float) -> list[Out]:
        was_done = self.done
        out = self._on_call(message, now) if isinstance(message, Call) else self.handle(sender, message, now)
        out += self.take_early(now)
        if sender == SFC:
            self._heard = True
        if sender == SFC or self.done != was_done:
            self._wait(now)
        return out

    def tick(self, now: float) -> list[Out]:
        if now >= self._gives_up_at:
            if not self.done:
                raise MarketError(f"heard nothing from the SFC for {self._longest_wait:g} s")
            self.finished = True
        elif now >= self.alarm:
            self.set_alarm(math.inf)
            was_done, out = self.done, self.ring(now)
            if self.done != was_done:
                self._wait(now)
            return out
        return []

    def set_alarm(self, at: float) -> None:
        self.alarm, self.wake = at, min(at, self._gives_up_at)

    def ring(self, now: float) -> list[Out]:
        """Called when the alarm is due."""
        return []

    def market_is_at(self, index: int) -> bool:
        """Note that all slots before this one are settled. True if this party has missed some."""
        self.known = max(self.known, index)
        return self.next < index

    def hold(self, first: int, settlement: Message, now: float) -> list[Out]:
        """Keep a settlement until those before it have come, so that one loss does not waste a whole batch."""
        if first < self.next + 2 * CATCH_UP * self.terms.horizon:
            self._early.setdefault(first, settlement)
        return self.ask_to_catch_up(now)

    def can_settle(self, first: int) -> bool:
        return first == self.next

    def take_early(self, now: float) -> list[Out]:
        out: list[Out] = []
        while self._early and self.can_settle(self.next) and (early := self._early.pop(self.next, None)):
            out += self.handle(SFC, early, now)
        return out

    def ask_to_catch_up(self, now: float) -> list[Out]:
        return self.speak_up(now) if self.next < self.known and self.next not in self._early else []

    def speak_up(self, now: float) -> list[Out]:
        """A status that nobody asked for, at a bounded rate."""
        if now - self._asked_at < self.terms.retry / 2:
            return []
        self._asked_at = now
        return [self.status()]

    def settled(self, end: int) -> list[Out]:
        """Move on past a window. A party that is still behind after a whole batch asks for the next."""
        self.next = end
        self._since_status += 1
        return [self.status()] if self.next < self.known and self._since_status >= CATCH_UP else []

    @property
    def _longest_wait(self) -> float:
        # Complete books need only outlast a lost `closed`. Otherwise the SFC may be restarting.
        return 3 * self.terms.timeout + 5 if self.done else self.terms.patience

    def _wait(self, now: float) -> None:
        self._gives_up_at = now + self._longest_wait if self._heard or self.done else math.inf
        self.wake = min(self.alarm, self._gives_up_at)

    def _on_call(self, call: Call, now: float) -> list[Out]:
        if call.phase == "closed":
            self.on_closed()
            self.finished = True
            return []
        if call.phase == "closing":
            self.market_is_at(self.calendar.slots)
        if call.only is not None and self.me not in call.only:
            return []
        return [*self.repeat(now), self.status()]
