"""The grid in a blind market, where it also computes, and opens each answer with the trustee."""

from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey

from commonwatt.game.arrays import Array
from commonwatt.protocol.books import CHECKS, HALF, Books, Check, StoredHalf
from commonwatt.protocol.computation import Computation, Task, month_of
from commonwatt.protocol.crypto.keys import Keys
from commonwatt.protocol.grid.machine import Grid
from commonwatt.protocol.machine import Out
from commonwatt.protocol.messages import Message, Opening, Outcome, Pin, Share, Stall
from commonwatt.protocol.sweep import window_sweep
from commonwatt.protocol.terms import TRUSTEE, GridSetup, Terms
from commonwatt.protocol.topics import Dropped, from_base64, to_base64


class BlindGrid(Grid):
    def __init__(
        self,
        terms: Terms,
        setup: GridSetup,
        key: X25519PrivateKey,
        retail: Array,
        feed_in: Array,
        books: Books,
        keys: Keys,
    ) -> None:
        super().__init__(terms, setup, key, retail, feed_in, books)
        self._computation = Computation(terms, keys, books)
        self._task = self._task_of(pin) if (pin := self._computation.pin) else None

    def handle(self, sender: str, message: Message, now: float) -> list[Out]:
        match message:
            case Stall() if sender == TRUSTEE and (again := self._opened_before(message)):
                return again
            case Share() | Stall():
                was_finished = self._computation.finished
                out = self._computation.receive(sender, message)
                return out if was_finished else out + self._ready()
            case Pin():
                return self._on_pin(message) + self._ready()
            case Opening() if sender == TRUSTEE:
                return self._on_opening(message, now)
            case Outcome():
                return []
        return super().handle(sender, message, now)

    def _task_of(self, pin: Pin) -> Task:
        if (window := self.terms.window_at(pin.slot)) is None:
            raise Dropped("unknown slot")
        sweep = window_sweep(self.terms, window, *self.tariff(window))
        return Task(self.terms, list(self._group_of), sweep, pin)

    def _ready(self) -> list[Out]:
        task, computation = self._task, self._computation
        return [computation.opening(task, None)] if task and computation.finished else []

    def _on_pin(self, pin: Pin) -> list[Out]:
        if not self._computation.follows(pin):
            return [self._computation.stall()]
        task = self._task_of(pin)
        if self._task and self._task.pin.slot == pin.slot:
            self._check_next_stage(self._task, pin)
        self._task = task
        return self._computation.begin(task)

    def _check_next_stage(self, before: Task, pin: Pin) -> None:
        """A stage that is opened is never run again, and the next must follow from what it opened."""
        half, first = self._computation.half, before.sweep.window.start
        answer = before.answer(half) if half and half.pin == before.pin and half.other is not None else None
        if pin.stage == before.pin.stage:
            allowed = answer is None
        elif pin.stage == "check":
            allowed = answer is not None and answer.impossible and self._computation.checks_left(first)
            if allowed:
                CHECKS.put(self._books, Check(month=month_of(self.terms, first)), first)
        else:
            dropped = pin.left_out.keys() - before.pin.left_out.keys()
            allowed = answer is not None and bool(dropped) and dropped == set(answer.culprits)
        if not allowed:
            raise Dropped("second opening")

    def _on_opening(self, opening: Opening, now: float) -> list[Out]:
        computation, task, half = self._computation, self._task, self._computation.half
        at = (opening.slot, opening.attempt)
        if opening.sealed is None or (task and at < (task.pin.slot, task.pin.attempt)):
            raise Dropped("stale")
        if task is None or half is None or at != (half.pin.slot, half.pin.attempt):
            # The trustee opens only once the grid has said that its half is stored.
            self.doubt_books(at, "the trustee opens an answer whose other half they do not hold", now)
            raise Dropped("ahead of the books")
        if half.other is None:
            other = to_base64(computation.opened(task, TRUSTEE, opening.sealed))
            half = computation.half = half.model_copy(update={"other": other})
            HALF.put(self._books, half)
        return [self._own_half(task, half)]

    def _own_half(self, task: Task, half: StoredHalf) -> Out:
        supply = task.supply_at(half, task.answer(half))
        return self._computation.opening(task, from_base64(half.answer) + supply.tobytes())

    def _opened_before(self, stall: Stall) -> list[Out]:
        """A trustee that is stuck in a later attempt may have lost this opening from its books. Show it again."""
        task, half = self._task, self._computation.half
        if not (task and half and half.pin == task.pin and half.other is not None):
            return []
        later = stall.slot == task.pin.slot and stall.attempt > task.pin.attempt
        return [self._own_half(task, half)] if later else []
