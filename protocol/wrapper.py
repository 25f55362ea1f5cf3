"""A machine around another, which may change what that one hears and says."""

from commonwatt.protocol.machine import Machine, Out
from commonwatt.protocol.messages import Message


class Wrapper(Machine):
    def __init__(self, inner: Machine) -> None:
        super().__init__(inner.me, inner.terms)
        self.inner, self.schedule = inner, inner.schedule
        inner.notice = lambda text: self.notice(text)

    def alter(self, out: list[Out]) -> list[Out]:
        return out

    def _pass_on(self, out: list[Out]) -> list[Out]:
        self.wake, self.finished, self.failure = self.inner.wake, self.inner.finished, self.inner.failure
        return self.alter(out)

    def start(self, now: float) -> list[Out]:
        return self._pass_on(self.inner.start(now))

    def receive(self, sender: str, message: Message, now: float) -> list[Out]:
        return self._pass_on(self.inner.receive(sender, message, now))

    def tick(self, now: float) -> list[Out]:
        return self._pass_on(self.inner.tick(now))

    def follow(self, now: float) -> list[Out]:
        return self._pass_on(self.inner.follow(now))

    @property
    def done(self) -> bool:
        return self.inner.done

    @property
    def waiting_for(self) -> str:
        return self.inner.waiting_for
