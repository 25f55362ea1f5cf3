"""The part of a blind window that the SFC, the grid and the trustee share: from the pin to the opening.

The trustee starts each attempt with a pin. An attempt lives in memory, runs on fresh randomness and opens
nothing, so after a crash it is simply begun again. It leaves the grid and the trustee each with half of the
answer. Each stores its half before the other may see it, and from then on joins no other attempt at that stage.
"""

from bisect import bisect_right
from collections import deque
from collections.abc import Sequence
from dataclasses import replace
from hashlib import sha256
from itertools import accumulate
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from commonwatt.protocol import topics
from commonwatt.protocol.books import CHECKS, HALF, PIN, Books, StoredHalf
from commonwatt.protocol.calendar import month_ends
from commonwatt.protocol.crypto import circuits
from commonwatt.protocol.crypto.circuits import Half, Problem
from commonwatt.protocol.crypto.keys import Keys
from commonwatt.protocol.crypto.sharing import Garbled, Program
from commonwatt.protocol.machine import Out
from commonwatt.protocol.messages import Message, Opening, Pin, Share, Stall
from commonwatt.protocol.sweep import Sweep
from commonwatt.protocol.terms import GRID, THREE, TRUSTEE, Terms
from commonwatt.protocol.topics import Dropped, from_base64, to_base64

CHECKS_A_MONTH = 3
"""An SFC that cheats in a range check can test one guess about each home, so there are few."""
STAGES = ("search", "check", "second-search")

Words = NDArray[np.uint64]


def searched(sweep: Sweep, demand: Sequence[float]) -> list[int]:
    """The positions of the window's slots that have room for a price, and a demand that the search can weigh."""
    return [at for at, slot in enumerate(sweep.slots) if slot.prices and 0 < demand[at] <= slot.most_demand]


def unsearchable(sweep: Sweep, demand: Sequence[float]) -> list[int]:
    """The positions of those whose demand is too large for 64-bit arithmetic at their tariff."""
    return [at for at, slot in enumerate(sweep.slots) if slot.prices and demand[at] > slot.most_demand]


def month_of(terms: Terms, index: int) -> str:
    months, ends = month_ends(terms.calendar)
    return months[bisect_right(ends, index)]


class Answer(NamedTuple):
    """What the two halves of an attempt open. With neither field set, nothing is traded."""

    winners: dict[int, int]
    """For each position in the window that trades, the position of its price."""
    impossible: bool = False
    culprits: tuple[str, ...] = ()


class Task:
    """What a pin asks the three to compute."""

    def __init__(self, terms: Terms, rus: Sequence[str], sweep: Sweep, pin: Pin) -> None:
        assert terms.blind
        blind, self.sweep, self.pin = terms.blind, sweep, pin
        self.homes = [ru for ru in rus if ru not in pin.left_out]
        self.slots = searched(sweep, pin.demand_kwh) if len(pin.demand_kwh) == len(sweep.slots) else []
        if not self.slots or len(self.homes) < blind.min_sellers:
            raise Dropped("impossible pin")
        problem = Problem(
            tuple(sweep.slots[at].weights for at in self.slots),
            None,
            blind.min_sellers,
            len(self.homes),
            sweep.offer_bits,
        )
        if blind.cost == "capped":
            units = (max(round(pin.demand_kwh[at] * blind.per_kwh), 1) for at in self.slots)
            problem = replace(problem, demand=tuple(units))
        self.problem = problem
        self.context = sha256(topics.encode(pin) + sweep.blocks + repr(sweep.retail).encode()).digest()
        """Sealed into every share, so that parties who hold different pins or tariffs compute nothing."""

    def program(self, keys: Keys, bids: Sequence[Words] | None) -> Program[Half | None]:
        """Step 4 of the design: the trustee adds up the `bids`, and each of the three takes off its own masks."""
        sweep, by_home = self.sweep, self.pin.stage == "check"
        shares = np.zeros((len(self.homes) if by_home else 1, len(sweep.flat_prices), 2), np.uint64)
        for number, home in enumerate(self.homes):
            share = shares[number if by_home else 0]
            share -= keys.masks(home, sweep.blocks)
            if bids:
                share += bids[number]
        shares = shares[:, np.isin(sweep.flat_slots, np.add(self.slots, sweep.window.start))]
        place, supply, sellers = THREE.index(keys.me), shares[..., 0].copy(), shares[..., 1].copy()
        if by_home:
            return circuits.range_check(place, self.problem, supply, sellers)
        return circuits.search(place, self.problem, supply[0], sellers[0])

    def answer(self, half: StoredHalf) -> Answer:
        """An answer that names no single price, which only a cheat can cause, means no trade."""
        halves = from_base64(half.answer), from_base64(half.other or "")
        try:
            if self.pin.stage == "check":
                return Answer(
                    {}, culprits=tuple(self.homes[at] for at in circuits.culprits(self.problem, *halves))
                )
            winners = circuits.winners(self.problem, *halves)
        except Garbled:
            return Answer({})
        if winners is None:
            return Answer({}, impossible=True)
        return Answer({at: price for at, price in zip(self.slots, winners, strict=True) if price is not None})

    def supply_at(self, half: StoredHalf, answer: Answer) -> Words:
        """One party's shares of the totals at the winning prices, and at no others."""
        starts = dict(zip(self.slots, accumulate(map(len, self.problem.weights), initial=0), strict=False))
        at = np.array([starts[slot] + price for slot, price in answer.winners.items()], np.intp)
        return np.frombuffer(from_base64(half.supply), "<u8")[at]


class Computation:
    """One party's end of the exchanges."""

    def __init__(self, terms: Terms, keys: Keys, books: Books) -> None:
        self._terms, self._keys, self._books = terms, keys, books
        self.pin = PIN.get(books)
        """The latest attempt that this party has begun, before a restart too."""
        self.half = HALF.get(books)
        self.steps = 0
        """Rises whenever the computation moves on."""
        self.finished = False
        self._context = b""
        self._program: Program[Half | None] | None = None
        self._expected: tuple[int, ...] = ()
        self._sent: deque[list[Out]] = deque(maxlen=16)
        """The last few steps' shares. No party gets further ahead of another."""
        self._step = -1
        self._inbox: dict[tuple[int, int, int, str], str] = {}
        """Sealed shares by slot, attempt, step and sender. They may overtake each other, and the pin."""
        self._first: dict[str, str] = {}
        """What each sender began this attempt with."""

    @property
    def lost(self) -> bool:
        """Whether the latest attempt is beyond finishing, after a crash or a share that made no sense."""
        return self._program is None

    def follows(self, pin: Pin) -> bool:
        """Whether a pin starts a new attempt. One that changes what is pinned for its window is refused."""
        old = self.pin
        if old is None or pin.slot > old.slot:
            allowed = pin.stage == "search"
        elif (pin.slot, pin.attempt) <= (old.slot, old.attempt):
            if pin != old and (pin.slot, pin.attempt) == (old.slot, old.attempt):
                raise Dropped("stale")
            return False
        else:
            step = STAGES.index(pin.stage) - STAGES.index(old.stage)
            shortened = (
                step == 1 and pin.stage == "second-search" and pin.left_out.keys() > old.left_out.keys()
            )
            same = step in (0, 1) and pin.left_out == old.left_out
            allowed = pin.demand_kwh == old.demand_kwh and (same or shortened)
        if not allowed:
            raise Dropped("changed pin")
        return True

    def checks_left(self, first: int) -> bool:
        month = month_of(self._terms, first)
        return sum(check.month == month for _, check in CHECKS.scan(self._books)) < CHECKS_A_MONTH

    def begin(self, task: Task, bids: Sequence[Words] | None = None) -> list[Out]:
        pin = self.pin = task.pin
        PIN.put(self._books, pin)
        self._context, self._program = task.context, self.program(task, bids)
        self._step, self._expected, self._first, self.finished = -1, (), {}, False
        self._sent.clear()
        self._inbox = {key: share for key, share in self._inbox.items() if key[:2] >= (pin.slot, pin.attempt)}
        return self._run()

    def program(self, task: Task, bids: Sequence[Words] | None) -> Program[Half | None]:
        return task.program(self._keys, bids)

    def receive(self, sender: str, message: Share | Stall) -> list[Out]:
        if sender not in THREE:
            raise Dropped("out of turn")
        at = (message.slot, message.attempt)
        now = (self.pin.slot, self.pin.attempt) if self.pin else (-1, -1)
        if at == now and not self.lost and self._begins_again(sender, message):
            self._program, self.finished = None, False
            return [self.stall()]
        if isinstance(message, Stall):
            if at != now or message.step is None:
                return []
            return [
                out
                for sent in self._sent
                for out in sent
                if out.topic.endswith(sender)
                and isinstance(out.message, Share)
                and out.message.step >= message.step
            ]
        if at < now or (at == now and (self.finished or self.lost or message.step < self._step)):
            raise Dropped("stale")
        if len(self._inbox) >= 64:
            self._inbox.pop(max(self._inbox))  # Whatever is needed will be asked for again.
        self._inbox[*at, message.step, sender] = message.sealed
        return self._run() if at == now else []

    def _begins_again(self, sender: str, message: Share | Stall) -> bool:
        """A party whose books have lost the pin takes the attempt for new, and so ends it.

        It asks for first shares that are no longer kept, or sends new ones, which must not mix with the old.
        """
        if message.step != 0:
            return False
        if isinstance(message, Stall):
            return sender != self._keys.me and len(self._sent) == self._sent.maxlen
        return self._first.get(sender, message.sealed) != message.sealed

    def stall(self) -> Out:
        """Where this party is in the latest attempt, for the others to act on."""
        assert self.pin
        step = None if self.lost else self._step + self.finished
        return self._out(Stall(slot=self.pin.slot, attempt=self.pin.attempt, step=step))

    def _run(self) -> list[Out]:
        """Take as many steps as the shares at hand allow."""
        assert self.pin and self._program
        pin, out = self.pin, list[Out]()
        while True:
            wanted = {place: (pin.slot, pin.attempt, self._step, THREE[place]) for place in self._expected}
            if not all(key in self._inbox for key in wanted.values()):
                return out
            if self._step == 0:
                self._first = {key[3]: self._inbox[key] for key in wanted.values()}
            try:
                shares = {place: self._unseal(key[3], self._inbox.pop(key)) for place, key in wanted.items()}
                step = next(self._program) if self._step < 0 else self._program.send(shares)
            except (Dropped, Garbled):
                self._program = None
                return out
            except StopIteration as end:
                self._finish(end.value)
                return out
            self._step, self._expected, self.steps = self._step + 1, step.expect, self.steps + 1
            if step.send:
                self._sent.append([self._share(THREE[place], data) for place, data in step.send.items()])
                out += self._sent[-1]

    def _finish(self, half: Half | None) -> None:
        assert self.pin
        self.finished, self.steps = True, self.steps + 1
        if half:
            supply = to_base64(half.supply.astype("<u8").tobytes())
            self.half = StoredHalf(pin=self.pin, answer=to_base64(half.answer), supply=supply)
            if self._keys.me == GRID:  # The trustee stores its own only once the grid has.
                HALF.put(self._books, self.half)

    def _share(self, reader: str, data: bytes) -> Out:
        assert self.pin
        sealed = self._keys.seal(reader, data, self._about(self._keys.me, self._step, self._context))
        share = Share(slot=self.pin.slot, attempt=self.pin.attempt, step=self._step, sealed=to_base64(sealed))
        return self._out(share, reader)

    def _unseal(self, sender: str, sealed: str) -> bytes:
        return self._keys.unseal(sender, from_base64(sealed), self._about(sender, self._step, self._context))

    def opening(self, task: Task, data: bytes | None) -> Out:
        """From the grid to the trustee, or the other way."""
        reader, about = (
            TRUSTEE if self._keys.me == GRID else GRID,
            self._about(self._keys.me, -1, task.context),
        )
        sealed = None if data is None else to_base64(self._keys.seal(reader, data, about))
        return self._out(Opening(slot=task.pin.slot, attempt=task.pin.attempt, sealed=sealed), reader)

    def opened(self, task: Task, sender: str, sealed: str) -> bytes:
        return self._keys.unseal(sender, from_base64(sealed), self._about(sender, -1, task.context))

    @staticmethod
    def _about(sender: str, step: int, context: bytes) -> bytes:
        return f"{sender}/{step}/".encode() + context

    def _out(self, message: Message, reader: str | None = None) -> Out:
        return Out(topics.topic(message.kind, self._keys.me, reader), message)
