"""One of the three as a whole: its own machine, its seat and its part in the bills."""

from contextlib import suppress

from commonwatt.protocol.machine import Machine, Out
from commonwatt.protocol.messages import Demand, Exchange, Message, Status, Tariff
from commonwatt.protocol.three.billing import Billing
from commonwatt.protocol.three.seat import Seat
from commonwatt.protocol.topics import Dropped

_OF_THE_SEAT = frozenset(
    {
        "pairs",
        "demand",
        "bid",
        "holding",
        "copy",
        "pin",
        "vote",
        "outcome",
        "share",
        "stall",
        "check",
        "opening",
    }
)


class Seated(Machine):
    def __init__(self, role: Machine, seat: Seat, billing: Billing) -> None:
        super().__init__(role.me, role.terms)
        self.role, self.seat, self._billing = role, seat, billing
        self._parts = (seat, billing, role)
        self._progress = seat.progress
        for part in self._parts:
            part.notice, part.schedule = lambda text: self.notice(text), self.schedule

    @property
    def done(self) -> bool:
        return self.role.done

    @property
    def waiting_for(self) -> str:
        return self.seat.waiting_for or self._billing.waiting_for or self.role.waiting_for

    def start(self, now: float) -> list[Out]:
        return self._follow([out for part in self._parts for out in part.start(now)], now)

    def receive(self, sender: str, message: Message, now: float) -> list[Out]:
        if isinstance(message, Exchange) and message.month:
            out = self._billing.receive(sender, message, now) + self.role.follow(now)
        elif message.kind in _OF_THE_SEAT:
            out = self.seat.receive(sender, message, now)
        else:
            out = self.role.receive(sender, message, now)
            out += self.seat.receive(sender, message, now) if isinstance(message, Status | Tariff) else []
        return self._follow(out, now)

    def tick(self, now: float) -> list[Out]:
        out = self.seat.tick(now)
        if now >= self._billing.wake:
            out += self._billing.tick(now) + self.role.follow(now)
        return self._follow(out + (self.role.tick(now) if now >= self.role.wake else []), now)

    def follow(self, now: float) -> list[Out]:
        return self._follow(self._billing.follow(now) + self.role.follow(now), now)

    def _follow(self, out: list[Out], now: float) -> list[Out]:
        """The seat hears a demand or a live tariff from its own party, and the other parts hear of its progress."""
        told = Demand | Tariff if self.terms.live else Demand
        for own in [each.message for each in out if isinstance(each.message, told)]:
            with suppress(Dropped):
                out += self.seat.receive(self.me, own, now)
        if self._progress != self.seat.progress:
            self._progress = self.seat.progress
            out += self.follow(now)
        self.wake = min(self.seat.wake, self._billing.wake, self.role.wake)
        self.finished, self.failure = self.role.finished, self.role.failure
        return out
