"""The observer's part in the protocol: it answers roll calls, and nothing else."""

from commonwatt.protocol.machine import Follower, Out
from commonwatt.protocol.messages import Message, Status
from commonwatt.protocol.terms import OBSERVER, Terms


class Observer(Follower):
    def __init__(self, terms: Terms) -> None:
        super().__init__(OBSERVER, terms)

    @property
    def done(self) -> bool:
        return self.known == self.calendar.slots

    def status(self, tariff: int | None = None) -> Out:
        return self.out(Status(state="done" if self.done else "ready"))

    def handle(self, sender: str, message: Message, now: float) -> list[Out]:
        return []
