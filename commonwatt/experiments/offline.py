"""RUs that a scenario takes offline for some slots."""

from collections.abc import Sequence

from commonwatt.protocol.attendance import Attendance
from commonwatt.protocol.machine import Follower, Out
from commonwatt.protocol.messages import STILL_OPEN, Ask, Award, Message, Price, Relay, Reminder, Status
from commonwatt.protocol.terms import Groups, Terms
from commonwatt.protocol.wrapper import Wrapper
from commonwatt.scenario.faults import Faults


class Offline(Wrapper):
    """It hears no price or award of those slots until the market is past them, and then catches up."""

    def __init__(self, ru: Follower, absences: Sequence[range]) -> None:
        super().__init__(ru)
        self._ru, self._absences = ru, absences
        self._announced: range | None = None

    def receive(self, sender: str, message: Message, now: float) -> list[Out]:
        about = message.reminder or message.award if isinstance(message, Relay) else message
        if isinstance(about, Price | Ask | Award | Reminder):
            index = self.calendar.index(about.slot if isinstance(about, Reminder) else about.slots[0])
            for span in self._absences:
                if index is not None and index in span and self._ru.known < span.stop:
                    return super().receive(sender, STILL_OPEN, now) + self._leave(span)
        return super().receive(sender, message, now)

    def _leave(self, span: range) -> list[Out]:
        if span == self._announced:
            return []
        self._announced = span
        return [self.out(Status(state="gone", until=self.calendar.stamp(span.stop)))]


class PlannedAttendance(Attendance):
    """Knows the absences ahead, so that no result rests on timing."""

    def __init__(self, groups: Groups, faults: Faults, terms: Terms) -> None:
        super().__init__(groups)
        stamp = terms.calendar.stamp
        self._planned = [
            (ru, range(stamp(span.start), stamp(span.stop)))
            for ru in faults.offline
            for span in faults.absences(ru, terms.horizon, terms.calendar.slots)
        ]

    def refresh(self, stamp: int) -> None:
        super().refresh(stamp)
        for ru, span in self._planned:
            if stamp in span:
                self.excuse(ru, until=span.stop)
