"""One party's attempts at one computation.

An attempt lives in memory and runs on fresh randomness. Its answer follows from what all three have signed, so
a repeat opens nothing new, and after a crash or a failed check the next attempt simply starts from the beginning.
A party that hears of a later attempt joins it. Each is stored as it begins, since a cheat can feign a crash.
"""

from collections import deque
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, Generic, TypeVar

from commonwatt.protocol import topics
from commonwatt.protocol.books import Attempts, Books, Table
from commonwatt.protocol.crypto.keys import Keys
from commonwatt.protocol.crypto.sharing import Cheated, Program, Session, Step
from commonwatt.protocol.machine import Out
from commonwatt.protocol.messages import Checked, Exchange, Opening, Share, Stall
from commonwatt.protocol.terms import THREE
from commonwatt.protocol.topics import Dropped, from_base64, to_base64

MOST_FAILURES = 3
MOST_ATTEMPTS = 100
_LEAD = 8
"""Steps. No party gets so far ahead of another."""

T = TypeVar("T")
Move = Share | Checked | Opening


@dataclass(frozen=True)
class Job(Generic[T]):
    name: str
    """For the log."""
    slot: int
    month: str | None
    digest: bytes
    """Of all that the answer depends on. Parties that hold different ones compute nothing."""
    program: Callable[[Session], Program[T]]
    table: Table[Attempts]
    key: int


class Computation(Generic[T]):
    def __init__(self, job: Job[T], keys: Keys, books: Books, notice: Callable[[str], None]) -> None:
        self._job, self._keys, self._books, self._notice = job, keys, books, notice
        self.attempts = job.table.get(books, job.key) or Attempts()
        self._forgiven = len(self.attempts.failed) if job.month else 0
        """A window is given up for good, but bills are tried again later."""
        self.finished = False
        self.result: T | None = None
        self.steps = 0
        """Rises whenever the computation moves on."""
        self._session = Session(THREE.index(keys.me))
        self._program: Program[T] | None = None
        self._step, self._awaited = 0, Step("share", {}, ())
        self._sent: deque[tuple[int, list[Out]]] = deque(maxlen=_LEAD)
        self._inbox: dict[tuple[int | None, str], Move] = {}

    @property
    def given_up(self) -> bool:
        failures = len(self.attempts.failed) - self._forgiven
        return not self.running and (failures >= MOST_FAILURES or self.attempts.latest >= MOST_ATTEMPTS)

    @property
    def running(self) -> bool:
        return self._program is not None

    @property
    def awaited(self) -> set[str]:
        return {
            THREE[place] for place in self._awaited.expect if (self._step, THREE[place]) not in self._inbox
        }

    def begin(self, attempt: int = 0) -> list[Out]:
        """The next attempt, or a later one that a peer has begun."""
        before = self.attempts
        attempt = min(max(attempt, before.latest + 1), MOST_ATTEMPTS)
        if before.latest >= 0 and before.latest not in before.failed:
            self._notice(f"attempt {before.latest} at {self._job.name} is abandoned")
        self._program, self._step, self._awaited = None, -1, Step("share", {}, ())
        self._store(latest=attempt, begun=before.begun + (attempt < MOST_ATTEMPTS))
        self._sent.clear()
        self._inbox.clear()
        if attempt == MOST_ATTEMPTS:
            return []
        self._session = Session(self._session.place)
        self._program = self.program(self._session)
        return self._run()

    def program(self, session: Session) -> Program[T]:
        yield from session.start()
        return (yield from self._job.program(session))

    def stall(self, beat: int | None = None) -> Out:
        return self._out(Stall, step=max(self._step, 0), beat=beat)

    def receive(self, sender: str, message: Exchange) -> list[Out]:
        if isinstance(message, Checked) and not message.passed:
            return self._on_failure(sender, message)
        if self.attempts.latest >= MOST_ATTEMPTS:
            raise Dropped("stale")
        out = self.begin(message.attempt) if message.attempt > self.attempts.latest else []
        if isinstance(message, Stall):
            return out or self._on_stall(sender, message)
        assert isinstance(message, Move)
        current = self._program and message.attempt == self.attempts.latest
        if not (current and message.step is not None and 0 <= message.step - self._step < _LEAD):
            if out or self.given_up:
                return out
            raise Dropped("stale")
        self._inbox.setdefault((message.step, sender), message)
        return out + self._run()

    def _on_stall(self, sender: str, stall: Stall) -> list[Out]:
        """Send again what the peer lacks. If that is gone, or the peer has lost the attempt, begin another."""
        step = stall.step if stall.attempt == self.attempts.latest else 0
        if step is None or not self._sent or step < self._sent[0][0]:
            return self.begin() if stall.attempt == self.attempts.latest or not self._sent else []
        again = (out for number, sent in self._sent if number >= step for out in sent)
        return [out for out in again if topics.addressee(out.topic) in (None, sender)]

    def _on_failure(self, sender: str, report: Checked) -> list[Out]:
        if report.attempt in self.attempts.failed or report.attempt > self.attempts.latest:
            raise Dropped("stale")
        self._notice(f"a check failed in {self._job.name}, says the {sender}")
        return self._fail(report.attempt)

    def _fail(self, attempt: int) -> list[Out]:
        self._store(failed=(*self.attempts.failed, attempt))
        if attempt < self.attempts.latest:
            return []
        self._program = None
        self._sent.clear()
        return [] if self.given_up else self.begin()

    def _store(self, **changes: object) -> None:
        self.attempts, self.steps = self.attempts.model_copy(update=changes), self.steps + 1
        self._job.table.put(self._books, self.attempts, self._job.key)

    def _run(self) -> list[Out]:
        """Take as many steps as the messages at hand allow."""
        out: list[Out] = []
        while self._program and not self.awaited:
            self.steps += 1
            try:
                heard = {place: self._read(place) for place in self._awaited.expect}
                self._awaited = next(self._program) if self._step < 0 else self._program.send(heard)
            except Cheated as cheated:
                return out + self._caught(cheated)
            except StopIteration as end:
                self._program, self.finished, self.result = None, True, end.value
                for liar in sorted(self._session.liars):
                    self._notice(
                        f"the {THREE[liar]} opened a false share in {self._job.name}; it was not used"
                    )
                break
            self._step += 1
            self._sent.append((self._step, self._write(self._awaited)))
            out += self._sent[-1][1]
        return out

    def _caught(self, cheated: Cheated) -> list[Out]:
        suspects = tuple(THREE[place] for place in sorted(cheated.suspects))
        self._notice(
            f"a check failed in {self._job.name}: {cheated}; the {' or the '.join(suspects)} is at fault"
        )
        report = self._out(
            Checked, step=self._step, passed=False, pin=self._job.digest.hex(), suspects=suspects
        )
        return [report, *self._fail(self.attempts.latest)]

    def _write(self, step: Step) -> list[Out]:
        if step.kind == "check":
            commitments, pin = to_base64(next(iter(step.send.values()))), self._job.digest.hex()
            return [self._out(Checked, step=self._step, passed=True, pin=pin, commitments=commitments)]
        model, about = Share if step.kind == "share" else Opening, self._about(self._keys.me)
        sealed = {
            THREE[to]: to_base64(self._keys.seal(THREE[to], data, about)) for to, data in step.send.items()
        }
        return [self._out(model, reader, step=self._step, sealed=text) for reader, text in sealed.items()]

    def _read(self, place: int) -> bytes:
        sender = THREE[place]
        message = self._inbox.pop((self._step, sender))
        with suppress(Dropped):
            if message.kind == self._awaited.kind and not isinstance(message, Checked):
                return self._keys.unseal(sender, from_base64(message.sealed or ""), self._about(sender))
            if (
                self._awaited.kind == "check"
                and isinstance(message, Checked)
                and message.pin == self._job.digest.hex()
            ):
                return from_base64(message.commitments or "")
        raise Cheated("a message is not of this step and pin", place)

    def _about(self, sender: str) -> bytes:
        return f"{sender}/{self.attempts.latest}/{self._step}/".encode() + self._job.digest

    def _out(self, model: type[Exchange], reader: str | None = None, **fields: Any) -> Out:
        message = model(slot=self._job.slot, month=self._job.month, attempt=self.attempts.latest, **fields)
        return Out(topics.topic(model.kind, self._keys.me, reader), message)
