"""A party that follows the wall clock.

Retries and timeouts run on `now`, which never jumps. Only the schedule reads the wall clock, so a clock that is
set while the party runs changes what is due, and nothing else.
"""

import math

from commonwatt.protocol.machine import Machine, Out
from commonwatt.protocol.messages import Call, Message, Status
from commonwatt.protocol.terms import SFC
from commonwatt.protocol.wrapper import Wrapper

_SOONEST = 0.001
"""Seconds. A beat that is nearer could be lost in the rounding of two clocks."""


def by_the_clock(machine: Machine) -> Machine:
    return Clocked(machine) if machine.terms.live else machine


class Clocked(Wrapper):
    def __init__(self, inner: Machine) -> None:
        super().__init__(inner)
        self._beat = -math.inf
        self._now = -math.inf
        self._off: set[str] = set()
        """The parties whose clocks differ from this one."""

    def set_clock(self, now: float, time: float) -> None:
        self.schedule.time, self._now = time, now
        if self._beat > time + self.calendar.seconds + 1:  # It was set back.
            self._beat = time
        self._pass_on([])

    def _pass_on(self, out: list[Out]) -> list[Out]:
        out = super()._pass_on(out)
        until = self._beat - self.schedule.time
        self.wake = min(self.wake, self._now + (max(until, _SOONEST) if until > 0 else 0.0))
        return out

    def alter(self, out: list[Out]) -> list[Out]:
        time = {"time": round(max(self.schedule.time, 0.0), 1)}
        return [
            Out(topic, message.model_copy(update=time) if isinstance(message, Call | Status) else message)
            for topic, message in out
        ]

    def start(self, now: float) -> list[Out]:
        return super().start(now) + self.follow(now)

    def receive(self, sender: str, message: Message, now: float) -> list[Out]:
        if isinstance(message, Call | Status) and message.time is not None and SFC in (sender, self.me):
            self._compare(sender, self.schedule.time - message.time)
        return super().receive(sender, message, now)

    def tick(self, now: float) -> list[Out]:
        out = super().tick(now) if now >= self.inner.wake else []
        return out + (self.follow(now) if self.schedule.time >= self._beat and not self.finished else [])

    def follow(self, now: float) -> list[Out]:
        self._beat = self.schedule.next_beat
        return super().follow(now)

    def _compare(self, party: str, ahead: float) -> None:
        """Everyone compares with the SFC, and the SFC with everyone, so that its log shows who is the odd one."""
        if party == self.me or (abs(ahead) > self.schedule.skew) == (party in self._off):
            return
        self._off ^= {party}
        whose = f"that of {'the ' * (party in self.terms.hubs)}{party.replace(SFC, 'SFC')}"
        if party not in self._off:
            self.notice(f"its clock agrees with {whose} again")
            return
        how = f"{ahead:,.0f} s ahead of {whose}, or messages take that long" if ahead > 0 else None
        self.notice(
            f"its clock is {how or f'{-ahead:,.0f} s behind {whose}'}; trades may be missed, "
            "so set both machines' clocks by NTP"
        )
