"""One party's way through each window of a blind market. The SFC, the grid and the trustee all take the same.

    IDLE -> PREPARING -> COLLECTING -> COMPARING -> PINNING -> COMPUTING -> TIMING -> SIGNING -> IDLE

A phase ends when it has nobody left to wait for: `awaited` says who that is, and `_begin` what each phase starts
with. From any phase, a party goes straight to SIGNING if a peer gives the window up, or both give its outcome.
What it signs is stored first, so after a restart it passes through the same phases and says the same things.

In a live market, a slot that has begun by the clock of any of the three is left out of the pin. One that begins
after that needs a single judge, since each party signs only once: the trustee signs first, and the others follow it.
"""

import math
from collections.abc import Set
from contextlib import suppress
from enum import IntEnum, auto
from hashlib import sha256
from typing import Any

from commonwatt.game.supply import Absence
from commonwatt.protocol import topics
from commonwatt.protocol.attendance import Attendance
from commonwatt.protocol.books import ATTEMPTS, HELD_BIDS, SIGNED, SOLD, Attempts, Books, Signed
from commonwatt.protocol.crypto.keys import Keys
from commonwatt.protocol.crypto.pairs import HeldMasks
from commonwatt.protocol.deadline import Deadline, some_of
from commonwatt.protocol.machine import Machine, MarketError, Out
from commonwatt.protocol.messages import (
    Ask,
    Bid,
    Copy,
    Demand,
    Exchange,
    Holding,
    Lack,
    Message,
    Outcome,
    Pairs,
    Pin,
    Relay,
    Reminder,
    Stall,
    Status,
    Tariff,
    Trouble,
    Vote,
)
from commonwatt.protocol.sweep import Sweep, window_sweep
from commonwatt.protocol.tariffs import Tariffs, digest_of
from commonwatt.protocol.terms import GRID, RETRIES, SFC, THREE, TRUSTEE, Terms
from commonwatt.protocol.three.bids import Bids
from commonwatt.protocol.three.computation import Computation, Job
from commonwatt.protocol.three.history import History
from commonwatt.protocol.three.outcomes import Outcomes, unpinned, void, without_first
from commonwatt.protocol.three.task import Task
from commonwatt.protocol.topics import Dropped, to_base64

_OLD_RULES = (
    "the broker's access rules hide messages that a blind market needs, so they are probably from an earlier "
    "version; the organiser must delete broker/ and roster.json, admit the same requests again, and restart "
    "the broker with the new folder"
)


class Phase(IntEnum):
    IDLE = auto()
    """Until the SFC declares its demand."""
    PREPARING = auto()
    """It needs the tariff, and the keys for the RUs' masks."""
    COLLECTING = auto()
    COMPARING = auto()
    PINNING = auto()
    COMPUTING = auto()
    TIMING = auto()
    """Live: until the trustee says which slots are still in time."""
    SIGNING = auto()


_LACKS: dict[Phase, Lack] = {
    Phase.IDLE: "outcome",
    Phase.PREPARING: "pairs",
    Phase.COLLECTING: "bids",
    Phase.COMPARING: "holding",
    Phase.PINNING: "pin",
    Phase.TIMING: "outcome",
    Phase.SIGNING: "outcome",
}
_HEARD_FROM = {"bid": Phase.COLLECTING, "holding": Phase.COMPARING, "copy": Phase.COMPARING}
"""The first phase in which each kind can be dealt with."""


class Seat(Machine):
    def __init__(
        self,
        terms: Terms,
        attendance: Attendance,
        tariffs: Tariffs,
        keys: Keys,
        books: Books,
        computation: type[Computation[Any]] = Computation,
    ) -> None:
        super().__init__(keys.me, terms)
        self._attendance, self._tariffs, self._keys, self._books = attendance, tariffs, keys, books
        self._computation_type = computation
        self.rus, self._peers = list(attendance.position), set(THREE) - {self.me}
        self.masks, self.history = HeldMasks(keys), History(terms, keys, books)
        self.progress = 0
        """Rises whenever a window moves on."""
        self._deadline = Deadline(terms, "SFC" if self.me == SFC else self.me)
        self._started = False
        self._known = 0
        """How many slots a peer has shown to be settled."""
        self._unechoed: int | None = 0
        """How often it has been asked for its keys. None once it has heard them back."""
        self._early: dict[tuple[int, str, str], Message] = {}
        """What cannot be dealt with yet, by window, sender and kind."""
        self._open_window()

    def _open_window(self) -> None:
        self._window = self.terms.window(self.history.next)
        self._stamp, signed = self.calendar.stamp(self.history.next), SIGNED.get(self._books)
        self._signed = signed if signed and signed.slot == self._stamp else Signed(slot=self._stamp)
        self.phase = Phase.SIGNING if self._signed.outcome and not self._signed.pin else Phase.IDLE
        self._bids: Bids | None = None
        self._counted: dict[str, Bid] = {}
        self._requested: tuple[str, ...] = ()
        self._pins: dict[str, Pin] = {}
        self._computation: Computation[Outcome] | None = None
        self._stalling: set[str] = set()
        self._outcomes = Outcomes(self._keys, self._signed.outcome, self._remark)
        self._tariffs.forget_before(self.history.next)

    @property
    def done(self) -> bool:
        return self.history.next == self.calendar.slots

    @property
    def waiting_for(self) -> str:
        return some_of(self.held_up_by)

    @property
    def held_up_by(self) -> Set[str]:
        """In a computation, the peer that is awaited may itself be waiting for the other."""
        if self.phase is Phase.COMPUTING:
            return self._peers - self._stalling or self.awaited
        return set() if self.phase is Phase.IDLE else self.awaited

    def compute(self, job: Job[Any]) -> Computation[Any]:
        return self._computation_type(job, self._keys, self._books, lambda text: self.notice(text))

    # Events

    def start(self, now: float) -> list[Out]:
        if self._started:
            self._deadline.reconnected(now)
        self._started = True
        out = [self._pairs(), *self._move_on(now)]
        return out + (self._ask(now) if self.phase > Phase.PREPARING else [])

    def receive(self, sender: str, message: Message, now: float) -> list[Out]:
        before, out = self.progress, self._hear(sender, message)
        out += self._move_on(now)
        if self.progress != before:
            self._deadline.progress()
            self._stalling.clear()
            self._set_timer(now)
        return out

    def tick(self, now: float) -> list[Out]:
        if now < self.wake:
            return []
        if self._outcomes.forgotten:
            evidence = f"its peers hold its signature for {self._name}, and they do not"
            self.doubt_books(self.history.next, evidence, now)
        if not self._deadline.exhausted(now):
            if self.me != SFC and (complaint := self._deadline.complaint(self.held_up_by or self._peers)):
                self.notice(complaint)
            return self._ask(now)
        if self.phase is Phase.COLLECTING and self._bids:
            self.notice(f"no answer from {some_of(self._bids.awaited)}; going on without")
            # Live, the wait holds nothing up, so a home that comes back need lose no window.
            if not self.terms.live:
                self._attendance.away |= self._bids.awaited
            self._bids.refused |= dict.fromkeys(self._bids.awaited, "silent")
            self._bids.awaited.clear()
            return self._move_on(now)
        self._deadline.begin(self.terms.patience)  # Only the SFC gives up on a peer, and the market with it.
        return self._ask(now)

    def market_is_at(self, index: int, now: float) -> None:
        """If its books are behind, it asks its peers for the outcomes that it lacks."""
        self._known = max(self._known, index)
        if self.wake == math.inf:
            self._set_timer(now)

    # Phases

    @property
    def awaited(self) -> Set[str]:
        match self.phase, self._bids, self._computation:
            case Phase.IDLE, _, _ if self._signed.demand is None:
                return {SFC}
            case Phase.PREPARING, _, _:
                return self.masks.awaited | ({GRID} if self._tariffs.missing(self._window) else set())
            case Phase.COLLECTING, Bids() as bids, _:
                return bids.awaited
            case Phase.COMPARING, Bids() as bids, _ if self._signed.pin is None:
                return bids.unheard
            case Phase.PINNING, _, _ if self._outcomes.own is None:
                return self._peers - self._pins.keys()
            case Phase.COMPUTING, _, Computation() as computation if not computation.given_up:
                return set() if computation.finished else computation.awaited
            case Phase.TIMING, _, Computation(result=Outcome()) if self._outcomes.own is None:
                return {TRUSTEE} if self._missed is None else set()
            case Phase.SIGNING, _, _:
                return self._outcomes.unsigned
        return set()

    def _move_on(self, now: float) -> list[Out]:
        """Go through the phases until one has something to wait for."""
        out: list[Out] = []
        began = self.history.next, self.phase
        while not self.done:
            if settled := self._outcomes.settled:
                self._settle(settled)
            elif self._outcomes.own is None and (signed := self._follow_peers()):
                out += signed
            elif not self.awaited:
                self.phase = Phase(self.phase + 1)
                out += self._begin()
            else:
                break
            self.progress += 1
            out += self._hear_early()
        if began != (self.history.next, self.phase):
            self._deadline.begin(
                self.terms.timeout if self.phase is Phase.COLLECTING else self.terms.patience
            )
            self._set_timer(now)
            if self.phase is Phase.PREPARING or (self.phase is Phase.IDLE and self._is_behind):
                out += self._ask(now)
        elif self.wake == math.inf:
            self._set_timer(now)
        if (wanted := self._wanted) and wanted[0] not in self._requested:
            out += self._ask(now)
        return out

    def _begin(self) -> list[Out]:
        match self.phase:
            case Phase.COLLECTING:
                return self._collect()
            case Phase.COMPARING:
                return self._hold()
            case Phase.PINNING:
                return self._pin()
            case Phase.COMPUTING if self._outcomes.own is None and not (task := self._task).is_empty:
                self._computation = self._computation_of(task)
                return [] if self._computation.given_up else self._computation.begin()
            case Phase.SIGNING if self._outcomes.own is None:
                return self._sign_result()
        return []

    def _collect(self) -> list[Out]:
        bids = self._bids = Bids(self.rus, self._sweep, self._keys)
        self._attendance.refresh(self._stamp)
        if self._signed.holding:
            bids.own = HELD_BIDS.get(self._books) or {}
            return []
        if not self._asks(self._begun):
            return []
        earlier = self.history.earlier_pin
        bids.refused = dict.fromkeys(self.history.barred, "impossible")
        bids.refused |= earlier.left_out if earlier else {}
        bids.awaited = set(self.rus).difference(self._attendance.away, bids.refused)
        if self.me != SFC:
            return []
        sweeps = {prices: number for number, prices in enumerate(dict.fromkeys(self._sweep.prices))}
        which = tuple(map(sweeps.__getitem__, self._sweep.prices))
        ask = Ask(slots=self._sweep.stamps, sweeps=tuple(sweeps), sweep=which, pairs=self.masks.announced)
        return [self.out(ask)]

    def _hold(self) -> list[Out]:
        assert self._bids
        if self._signed.holding is None:
            HELD_BIDS.put(self._books, self._bids.own)
            self._store(holding=self._bids.holding(self._attendance.away, self._begun))
        assert self._signed.holding
        self._bids.compare(self.me, self._signed.holding)
        return [self.out(self._signed.holding)]

    def _pin(self) -> list[Out]:
        assert self._bids and self._signed.demand is not None
        own, demand = self._bids.own, self._signed.demand
        if pin := self._signed.pin:
            held = own | (HELD_BIDS.get(self._books, 1) or {})
            self._counted = {ru: held[ru] for ru in self.rus if ru in held and ru not in pin.left_out}
            return [self._vote(pin)]
        (begun, who), earlier = self._bids.begun if self.terms.live else (0, ""), self.history.earlier_pin
        if begun > self._begun:
            self._remark(f"the {who} calls a slot missed that has not begun by this party's clock")
        count = self._bids.count(self.history.certified, self._asks(begun))
        if count.doubled:
            self._remark(f"{some_of(count.doubled)} sent two different bids, and is left out")
        if earlier and (earlier.demand_kwh, earlier.left_out.keys()) != (demand, count.left_out.keys()):
            self._remark("the demand or the homes are not those that were pinned before the upgrade")
            return self._give_up(unpinned(self.rus))
        if copies := {ru: bid for ru, bid in count.bids.items() if bid is not own.get(ru)}:
            HELD_BIDS.put(self._books, copies, 1)
        pin = Pin(
            slot=self._stamp,
            demand_kwh=demand,
            left_out=count.left_out,
            stage="check" if self.terms.blind and self.terms.blind.max_offer else "search",
            attempt=0,
            tariff=digest_of(self._sweep.retail, self._sweep.feed_in).hex(),
            bids=count.digest,
            begun=begun or None,
        )
        self._counted = count.bids
        self._store(pin=pin)
        return [self._vote(pin)]

    def _computation_of(self, task: Task) -> Computation[Outcome]:
        digest = sha256(topics.encode(task.pin)).digest()
        return self.compute(
            Job(self._name, self._stamp, None, digest, task.program, ATTEMPTS, self._window.start)
        )

    def _sign_result(self) -> list[Out]:
        task = self._task
        outcome = self._computation.result if self._computation else task.outcome()
        if outcome is None:
            return self._give_up(task.pin.left_out)
        if self._computation:
            outcome = without_first(outcome, self._missed or 0)
        return self._sign(outcome, to_base64(task.sold(outcome)))

    def _follow_peers(self) -> list[Out]:
        """Sign at once, if what the peers have said leaves nothing else to do."""
        pin = self._signed.pin if self.phase >= Phase.PINNING else None
        if agreed := self._outcomes.of_both:
            outcome, words = agreed
            if words is None and pin and not outcome.void:
                words = to_base64(self._task.sold(outcome))
            if words is not None or not any(outcome.prices):
                return self._sign(outcome, words)
        if self.phase is not Phase.IDLE and (voided := self._outcomes.voided):
            self._remark(f"the {voided[0]} has given up")
            same_homes = pin and pin.left_out == voided[1].left_out
            return self._give_up(voided[1].left_out if same_homes else unpinned(self.rus))
        if pin and (others := sorted(peer for peer, theirs in self._pins.items() if theirs != pin)):
            self._remark(f"the {others[0]} signed another pin than this party's")
            return self._give_up(unpinned(self.rus))
        return []

    def _give_up(self, left_out: dict[str, Absence]) -> list[Out]:
        assert self._signed.demand is not None
        return self._sign(void(self.calendar.stamps(self._window), self._signed.demand, left_out), None)

    def _sign(self, outcome: Outcome, words: str | None) -> list[Out]:
        abandoned, failed = (ATTEMPTS.get(self._books, self._window.start) or Attempts()).trouble
        if self._outcomes.forgotten:
            self.notice(f"its books have gone backwards; taking {self._name} from its peers")
        if outcome.void:
            failed, self._computation = max(failed, 1), None
        else:
            self.history.certify(self._counted)
        if words:
            SOLD.put(self._books, words, self._window.start)
        signed = self._outcomes.sign(outcome, Trouble(abandoned, failed))
        self._store(outcome=signed, demand=outcome.demand_kwh)
        self.phase = Phase.SIGNING
        return [self._vote(signed)]

    def _settle(self, outcome: Outcome) -> None:
        if outcome.culprits:
            self._remark(
                f"{some_of(set(outcome.culprits))} sent impossible amounts; left out until the month's end"
            )
        if any(trouble := Trouble.of(outcome.endorsements)):
            self._remark(f"{trouble}" + ("; it has no trade" if outcome.void else ""))
        self.history.add(outcome)
        HELD_BIDS.clear(self._books)
        self._open_window()

    # Waiting

    @property
    def _is_behind(self) -> bool:
        return self.history.next < min(self._known, self.calendar.slots)

    @property
    def _wanted(self) -> tuple[str, ...]:
        return self._bids.wanted if self._bids and self.phase is Phase.COMPARING else ()

    def _set_timer(self, now: float) -> None:
        self.wake = math.inf if self.phase is Phase.IDLE and not self._is_behind else now + self.terms.retry

    def _ask(self, now: float) -> list[Out]:
        self._set_timer(now)
        beat, self._requested = self._deadline.beat, self._wanted
        if self.phase is Phase.COMPUTING and self._computation:
            return [self._computation.stall(beat)]
        lacks = "copies" if self._requested else _LACKS[self.phase]
        out = [
            self.out(Stall(slot=self._stamp, attempt=0, lacks=lacks, rus=self._requested or None, beat=beat))
        ]
        if self._computation and self._computation.running:  # For a peer that has lost the result.
            out.append(self._computation.stall())
        if self.phase is Phase.PREPARING:
            out += [self.out(Status(state="ready", tariff=at)) for at in self._tariffs.missing(self._window)]
            return out if self.masks.awaited or self._deadline.retries else out[1:]
        if self.phase is Phase.COLLECTING:
            only = self._deadline.named(self.awaited)
            reminder = Reminder(slot=self._stamp, only=only, pairs=self.masks.announced)
            out.append(self.out(reminder if self.me == TRUSTEE else Relay(reminder=reminder)))
        return out

    # Hearing

    def _hear(self, sender: str, message: Message) -> list[Out]:
        match message:
            case Tariff():
                self._tariffs.add(message)
                return []
            case Status():
                self._on_status(sender, message)
                return []
            case Bid() if sender in self._attendance.position:
                self._attendance.heard(sender)
                return self._place(sender, message, message.slot)
            case _ if sender not in THREE or isinstance(message, Bid):
                pass
            case Pairs():
                return self._on_pairs(sender, message)
            case Stall() if sender == self.me or message.lacks == "pairs":
                return self._on_any_stall(sender, message)
            case Demand():
                return self._place(sender, message, message.slot)
            case _ if sender == self.me:
                return []
            case Holding() | Copy() | Pin() | Exchange():
                return self._place(sender, message, message.slot)
            case Outcome():
                return self._place(sender, Vote(outcome=message), message.slots[0])
            case Vote(outcome=Outcome() as outcome):
                return self._place(sender, message, outcome.slots[0])
            case Vote(pin=Pin() as pin):
                return self._place(sender, pin, pin.slot)
        raise Dropped("out of turn")

    def _on_status(self, party: str, status: Status) -> None:
        if party not in self._attendance.position:
            return
        if status.state != "gone":
            self._attendance.heard(party)
            self.masks.keys_of(party)  # The roll call is a quiet time to work them out.
        elif status.until is not None and status.until > self._stamp:
            self._attendance.excuse(party, status.until)
            if self._bids:
                self._bids.awaited.discard(party)

    def _pairs(self) -> Out:
        return self.out(Pairs(announced=self.masks.announced))

    def _on_pairs(self, sender: str, pairs: Pairs) -> list[Out]:
        if sender == self.me:
            self._unechoed = None
            return []
        self.masks.learn(pairs.announced)
        return [self._pairs()] if len(pairs.announced) < len(self.masks.announced) else []

    def _on_any_stall(self, sender: str, stall: Stall) -> list[Out]:
        """Version 2's access rules let stalls through, but no keys."""
        if sender == self.me:
            self._deadline.heard(stall.beat)
        if stall.lacks != "pairs":
            return []
        if self._unechoed is not None:
            self._unechoed += 1
            if self._unechoed > 4 * RETRIES:
                raise MarketError(_OLD_RULES)
        return [self._pairs()]

    def _place(self, sender: str, message: Message, stamp: int) -> list[Out]:
        """Deal with a message about a window, keep it until it is due, or answer for a window that is over."""
        if (window := self.terms.window_at(stamp)) is None:
            raise Dropped("unknown slot")
        if isinstance(message, Demand) and len(message.demand_kwh) != len(window):
            raise Dropped("malformed")
        if window.start < self.history.next:
            return self._recall(message, window.start)
        if window == self._window and self._is_due(message):
            return self._in_window(sender, message)
        if sender in THREE:
            self._known = max(self._known, window.start)
        if window.start <= self._window.stop and not isinstance(message, Stall):
            key = (window.start, sender, message.kind)
            self._early[key] = message if isinstance(message, Exchange) else self._early.get(key, message)
        return []

    def _is_due(self, message: Message) -> bool:
        computes = isinstance(message, Exchange) and not isinstance(message, Stall)
        return self.phase >= (Phase.COMPUTING if computes else _HEARD_FROM.get(message.kind, Phase.IDLE))

    def _hear_early(self) -> list[Out]:
        out: list[Out] = []
        for key, message in list(self._early.items()):
            if key[0] < self.history.next or (key[0] == self.history.next and self._is_due(message)):
                del self._early[key]
                with suppress(Dropped):
                    out += self._in_window(key[1], message) if key[0] == self.history.next else []
        return out

    def _recall(self, message: Message, first: int) -> list[Out]:
        if not isinstance(message, Demand | Stall) or (vote := self.history.recall(first)) is None:
            raise Dropped("stale")
        if isinstance(message, Demand) and vote.outcome and vote.outcome.demand_kwh != message.demand_kwh:
            raise Dropped("changed demand")
        return [self.out(vote)]

    def _in_window(self, sender: str, message: Message) -> list[Out]:
        match message, self.phase, self._bids:
            case Stall() as stall, _, _:
                return self._on_stall(sender, stall)
            case Exchange() as exchange, _, _:
                return self._on_exchange(sender, exchange)
            case Demand() as demand, _, _:
                if self._signed.demand not in (None, demand.demand_kwh):
                    raise Dropped("changed demand")
                if self.schedule.is_early(self._window):
                    raise Dropped("early")
                self._signed = self._signed.model_copy(update={"demand": demand.demand_kwh})
                return []
            case Vote(outcome=Outcome() as outcome, words=words), _, _:
                self._on_outcome(sender, outcome, words)
                return []
            case Bid() as bid, Phase.COLLECTING, Bids() as bids if self._asks() and not self._signed.holding:
                bids.take(sender, bid)
            case Holding() as holding, Phase.COMPARING, Bids() as bids:
                bids.compare(sender, holding)
            case Copy() as copy, Phase.COMPARING, Bids() as bids:
                bids.add_copy(copy)
            case Pin() as pin, _, _ if sender not in self._pins:
                self._pins[sender] = pin
            case _:
                raise Dropped("stale")
        self.progress += 1
        return []

    def _on_outcome(self, sender: str, outcome: Outcome, words: str | None) -> None:
        if self._outcomes.hear(sender, outcome, words):
            return
        if not (sender == TRUSTEE and self._signed.pin is None and self.history.stands(outcome)):
            raise Dropped(f"outcome that the {sender} has not signed")
        self._outcomes.accept(outcome)

    def _on_stall(self, sender: str, stall: Stall) -> list[Out]:
        """Say again whatever the peer lacks. The outcome goes first, as it may spare the peer the rest."""
        signed = self._signed
        self._stalling.add(sender)
        out = [self._vote(signed.outcome)] if signed.outcome else []
        match stall.lacks:
            case "holding" | "copies" if signed.holding:
                own = self._bids.own if self._bids else {}
                copies = (
                    Copy(slot=self._stamp, ru=ru, bid=own[ru]) for ru in set(stall.rus or ()) if ru in own
                )
                out += [self.out(signed.holding), *(self.out(copy, sender) for copy in copies)]
            case "pin" if signed.pin:
                out.append(self._vote(signed.pin))
            case None if self.phase >= Phase.COMPUTING:
                with suppress(Dropped):
                    out += self._on_exchange(sender, stall)
        return out

    def _on_exchange(self, sender: str, message: Exchange) -> list[Out]:
        """A party that has signed a result still computes for a peer that has lost it."""
        own, computation = self._outcomes.own, self._computation
        if computation is None:
            if own is None or own.void or not self._counted or (task := self._task).is_empty:
                raise Dropped("stale")
            computation = self._computation = self._computation_of(task)
        before, out = computation.steps, computation.receive(sender, message)
        self.progress += computation.steps - before
        return out

    # The open window

    @property
    def _name(self) -> str:
        return f"the window at {self.calendar.local(self._window.start).isoformat()}"

    def _remark(self, text: str) -> None:
        self.notice(f"in {self._name}, {text}")

    @property
    def _sweep(self) -> Sweep:
        return window_sweep(self.terms, self._window, *self._tariffs.over(self._window))

    @property
    def _begun(self) -> int:
        return self.schedule.begun(self._window)

    @property
    def _missed(self) -> int | None:
        """How many slots began before the answer was found. None until the trustee has said."""
        return self._outcomes.missed_by(TRUSTEE) if self.terms.live and self.me != TRUSTEE else self._begun

    def _asks(self, begun: int = 0) -> bool:
        """Whether the RUs are asked to bid."""
        assert self._bids and self._signed.demand is not None
        return bool(self._bids.sweep.searched(self._signed.demand, begun))

    @property
    def _task(self) -> Task:
        assert self.terms.blind and self._signed.pin and self._bids
        decoded = {ru: self._bids.words(bid) for ru, bid in self._counted.items()}
        words = {ru: each for ru, each in decoded.items() if each is not None}
        return Task(self.terms.blind, self._bids.sweep, self._signed.pin, words, self.masks)

    def _store(self, **said: object) -> None:
        self._signed = self._signed.model_copy(update=said)
        SIGNED.put(self._books, self._signed)

    def _vote(self, signed: Pin | Outcome) -> Out:
        """The trustee has a topic for each."""
        if self.me == TRUSTEE:
            return self.out(signed)
        return self.out(Vote(pin=signed) if isinstance(signed, Pin) else Vote(outcome=signed))
