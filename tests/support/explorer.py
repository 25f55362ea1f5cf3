"""Every interleaving of a small market, played on the real state machines.

Messages from one sender to one reader keep their order, and all else interleaves freely. Up to a bound, a run
may also hold faults: a loss, a repeat that arrives late, a timer that fires early, or a crash, between steps or
between a step's commit and its sending. A message that would have no effect now arrives at once, unless it is repeated.
Timers fire freely once nothing is in transit. The first roll call is played in one order, and so is all that
follows the last settlement where there are several homes. A blind market has too many orders for more than
this: a fault strikes in each state of each order, and from there on the messages arrive in one order.

Three things are simplified so that states recur: time is ignored but for the order of events, a party gives up
on a home after one retry, and the secret-shared circuits give way to one exchange that computes in the clear.
"""

import argparse
import math
import re
import sys
from collections import Counter, deque
from contextlib import ExitStack, contextmanager
from functools import partial
from hashlib import sha256
from itertools import accumulate
from operator import mul
from typing import NamedTuple
from unittest.mock import patch

import numpy as np
from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey
from pydantic import BaseModel

from commonwatt.game.search import Curve
from commonwatt.protocol import topics
from commonwatt.protocol.bills import rounded
from commonwatt.protocol.books import (
    CLEARED,
    INVOICES,
    ORDERS,
    OUTCOMES,
    OWN_BILLS,
    PAYOUTS,
    SALES,
    SOLD,
    WINDOWS,
)
from commonwatt.protocol.calendar import Calendar
from commonwatt.protocol.catchup import CatchUp
from commonwatt.protocol.crypto import circuits
from commonwatt.protocol.crypto.keys import Keys
from commonwatt.protocol.crypto.pairs import OwnMasks
from commonwatt.protocol.crypto.sealing import unseal
from commonwatt.protocol.crypto.sharing import Session, Step
from commonwatt.protocol.machine import MarketError, Out
from commonwatt.protocol.messages import STILL_OPEN, Award, Bid, Holding, Order, Outcome, Pin, Status, Vote
from commonwatt.protocol.ru.household import Household
from commonwatt.protocol.sfc.negotiation import Market
from commonwatt.protocol.sweep import Sweep
from commonwatt.protocol.terms import GRID, SFC, THREE, Terms
from commonwatt.protocol.three.billing import Sales
from tests.support import community, flips
from tests.support.bench import Cast, Journal

LATE = -1
"""The sender of a repeat, which may arrive at any time."""
MOST_RETRIES = 8
WRITTEN_ONCE = {
    table.name for table in (WINDOWS, SALES, ORDERS, INVOICES, OUTCOMES, SOLD, PAYOUTS, OWN_BILLS)
}
_TIME = re.compile(r',"seconds":[^}]*')
IGNORED = (
    Terms,
    Calendar,
    Keys,
    X25519PrivateKey,
    Journal,
    Household,
    Sweep,
    Market,
    Curve,
    CatchUp,
    Sales,
    OwnMasks,
)
"""Kinds of object that are constants, caches or rate limits. The books are compared by their rows."""
UNTELLING = {
    "steps",
    "progress",
    "_progress",
    "_unechoed",
    "_decoded",
    "_of_ru",
    "_parts",
    "_seat",
    "_stalling",
}
"""Counts that only ever rise, caches, second names for a part, and what only chooses the words of a notice."""


class Instant(float):
    """A time, and whatever is worked out from one. Events are further apart than any rate limit, so none matters."""

    def __add__(self, seconds):
        return Instant(float(self) + seconds)


def is_time(value):
    return isinstance(value, Instant) or (isinstance(value, float) and math.isinf(value))


def _market(ks, slots, nonsense=False, **keys):
    document = community(
        ks, slots=slots, demand=9, step=60, timeout=0.05, startup=0.05, outage=86_400, **keys
    )
    document["time"]["start"] = "2024-01-31T23:00:00"
    document["grid"]["feed_in"] = 20
    if nonsense:
        document["ru"][-1]["behaviour"] = "nonsense"
    return document


MARKETS = {
    "direct, 1 home, 2 months": _market((90,), 2, offers="direct", search="sweep"),
    "direct, 2 homes, 1 slot": _market((90, 150), 1, offers="direct", search="sweep"),
    "blind, 1 home, 1 slot": _market((90,), 1, offers="blind", min_sellers=1),
    "blind, 1 home, 2 months": _market((90,), 2, offers="blind", min_sellers=1),
    "blind, 2 homes, one sending nonsense": _market((90, 150), 1, True, offers="blind", min_sellers=1),
}


class Violation(AssertionError):
    pass


def require(holds, claim):
    if not holds:
        raise Violation(claim)


def _revealed(session, shares):
    """One exchange with both peers, in which each shows the shares that it holds."""
    before, after = (session.place - 1) % 3, (session.place + 1) % 3
    got = yield Step("opening", dict.fromkeys((before, after), shares.tobytes()), (before, after))
    return shares[0] + shares[1] + np.frombuffer(got[after], np.uint64).reshape(shares.shape)[1]


def _search(session, problem, supply, sellers):
    supply, sellers = yield from _revealed(session, np.stack((supply, sellers), axis=1))
    if (sellers > problem.homes).any():
        return None
    starts = list(accumulate(problem.counts, initial=0))[:-1]
    return [
        circuits.Winner(0, int(supply[at])) if sellers[at] >= problem.min_sellers else None for at in starts
    ]


def _range_check(session, problem, batches):
    bids = yield from _revealed(session, next(batches))
    return np.flatnonzero((bids[..., 1] > 1).any(axis=1)).tolist()


def _bills(session, rates, batches):
    offers = yield from _revealed(session, next(batches))
    bills = [[rounded(sum(map(mul, home, row))) for row in rates] for home in offers.tolist()]
    return bills if THREE[session.place] == GRID else None


@contextmanager
def simplified():
    with ExitStack() as stack:
        stack.enter_context(patch.object(Session, "start", lambda _: ()))
        stack.enter_context(patch.multiple(circuits, search=_search, range_check=_range_check, bills=_bills))
        stack.enter_context(patch("commonwatt.protocol.terms.RETRIES", 2))
        stack.enter_context(patch("secrets.token_bytes", lambda size: b"\x55" * size))
        yield


def shape(value):
    """All that can affect an object's future, as plain values."""
    if isinstance(value, IGNORED) or is_time(value):
        return None
    if isinstance(value, BaseModel):
        return value.model_dump_json()
    if isinstance(value, np.ndarray):
        return value.tobytes()
    if isinstance(value, dict):
        return sorted((repr(key), shape(each)) for key, each in value.items() if not is_time(each))
    if isinstance(value, set):
        return sorted(value)
    if isinstance(value, list | tuple | deque):
        return list(map(shape, value))
    if isinstance(value, partial):
        return shape(value.keywords)
    if callable(value) or hasattr(value, "gi_frame"):
        return True
    if not hasattr(value, "__dict__"):
        return value
    return [shape(each) for name, each in sorted(vars(value).items()) if name not in UNTELLING]


class Local(NamedTuple):
    """One party's state: its books at its latest start, and the events since. `said` outlasts crashes."""

    party: str
    at_start: Journal
    events: tuple
    books: Journal
    said: dict
    finished: bool
    done: bool
    timed: bool


class Explorer:
    def __init__(self, document):
        self.cast = Cast(document)
        self.parties = list(self.cast.roles)
        self._closing_in_one_order = len(self.cast.homes) > 1
        self.locals, self.messages, self._numbers, self._steps = [], [], {}, {}

    def _number(self, key, value, among):
        if key not in self._numbers:
            self._numbers[key] = len(among)
            among.append(value)
        return self._numbers[key]

    def _post(self, sender, out):
        """(channel, message number) for each reader."""
        key = (out.topic, out.message.month if out.message.kind == "invoice" else topics.encode(out.message))
        if out.message.kind == "invoice":  # Sealing is random, so only what is sealed tells two apart.
            key += (unseal(out.message, self.cast.terms.community, sender, self.cast.keys[GRID]),)
        number, place = self._number(key, (sender, out.message), self.messages), self.parties.index
        beat = getattr(out.message, "beat", None) is not None
        readers = [r for r in self.cast.readers(out.topic) if self._matters(sender, r, out.message, beat)]
        return [((place(sender), place(reader)), number) for reader in readers]

    def _matters(self, sender, reader, message, beat):
        """Leaves out deliveries that their reader ignores in every state."""
        if message == STILL_OPEN:
            return False
        if isinstance(message, Status):
            if reader == GRID:
                return message.tariff is not None
            return beat if sender == reader else reader == SFC
        return sender != reader or beat

    def _play(self, party, at_start, events, said):
        books = at_start.copy()
        machine, said = self.cast.machine(party, books), dict(said)
        out = machine.start(now := Instant(0))
        for event in events:
            now += 10
            try:
                out = machine.tick(now) if event is None else machine.receive(*self.messages[event], now)
            except topics.Dropped:
                out = []
            except MarketError as error:
                raise Violation(f"the market does not finish: {error}") from None
        require(len(events) < 120, "the market does not finish")
        once = [write for write in books.writes if write[0] in WRITTEN_ONCE]
        require(len(set(once)) == len(once), f"{party} booked something twice")
        for _, message in out:
            self._hold_to_its_word(party, said, message)
        role = getattr(machine, "role", machine)
        if party == SFC:
            require(role._deadline.retries <= MOST_RETRIES, "the market does not finish")
        rows = {
            name: {key: _TIME.sub("", row) for key, row in rows.items()}
            for name, rows in books.tables.items()
            if rows
        }
        alarms = [part.wake for part in getattr(machine, "_parts", ()) if part is not role]
        timed = not machine.finished and (
            party == SFC or min([getattr(role, "alarm", math.inf), *alarms]) < math.inf
        )
        key = sha256(repr((party, shape(machine), shape(rows), shape(said), timed)).encode()).digest()
        local = Local(party, at_start, events, books, said, machine.finished, machine.done, timed)
        return self._number(key, local, self.locals), [
            post for each in out for post in self._post(party, each)
        ]

    def _hold_to_its_word(self, party, said, message):
        match message.pin or message.outcome if isinstance(message, Vote) else message:
            case Award() | Order() | Outcome() as final:
                key, value = (
                    (final.kind, final.slots[0]),
                    final.model_dump_json(exclude={"endorsements", "confirmation"}),
                )
            case Bid() | Holding() | Pin() as signed:
                key, value = (signed.kind, signed.slot), topics.encode(signed)
            case _:
                return
        require(said.setdefault(key, value) == value, f"{party} sent a second {key[0]} for a window")

    def step(self, number, event):
        """`event` is a message's number, None for the timer, or "restart"."""
        if (number, event) not in self._steps:
            local = self.locals[number]
            since = (local.books, ()) if event == "restart" else (local.at_start, (*local.events, event))
            self._steps[number, event] = self._play(local.party, *since, local.said)
        return self._steps[number, event]

    def _after(self, state, place, event, crash=False):
        parties, channels = state
        number, posts = self.step(parties[place], event) if event != "nothing" else (parties[place], [])
        if crash:  # What it was about to send is lost, and so is all that was on its way to it.
            channels = tuple(each for each in channels if each[0][1] != place)
            number, posts = self.step(number, "restart")
            if not self.cast.terms.signed:
                party = self.parties[place]
                posts = self._post(party, Out(f"status/{party}", Status(state="gone"))) + posts
        parties = (*parties[:place], number, *parties[place + 1 :])
        live = [each for each in (*channels, *posts) if not self.locals[parties[each[0][1]]].finished]
        return parties, tuple(sorted(live, key=lambda each: each[0]))

    def moves(self, state, in_one_order):
        """Each next state, and whether it takes a fault."""
        parties, channels = state
        timed = [place for place, number in enumerate(parties) if self.locals[number].timed]
        if channels and self._closing_in_one_order and self.locals[parties[0]].done:
            yield self._after((parties, channels[1:]), channels[0][0][1], channels[0][1]), False
            return
        heads = [
            (channel[1], message, channels[:at] + channels[at + 1 :], channel[0] == LATE)
            for at, (channel, message) in enumerate(channels)
            if at == 0 or channels[at - 1][0] != channel
        ]
        idle = [
            (p, m, rest, late)
            for p, m, rest, late in heads
            if not late and self.step(parties[p], m) == (parties[p], [])
        ]
        if in_one_order:  # A repeat may still arrive at any time.
            heads = heads[: 1 + sum(late for *_, late in heads)]
        for place, message, rest, _ in idle[:1] or heads:
            yield self._after((parties, rest), place, message), False
            yield partial(self._after, (parties, (*rest, ((LATE, place), message))), place, message), True
            if idle:
                return
            yield partial(self._after, (parties, rest), place, "nothing"), True
            yield partial(self._after, (parties, rest), place, message, True), True
        for place, number in enumerate(parties):
            if not self.locals[number].finished:
                yield partial(self._after, state, place, "nothing", True), True
        for place in timed:
            yield partial(self._after, state, place, None), True
            yield partial(self._after, state, place, None, True), True
        if not channels:
            for place in timed:
                state = self._after(state, place, None)
            if timed:
                yield state, False
            elif all(self.locals[number].done for number in parties):
                self._check_books([self.locals[number] for number in parties])
            else:  # The market closed on a party that was behind. The remedy is to start all again.
                for place in range(len(parties)):
                    state = self._after(state, place, "restart")
                yield state, False

    def _check_books(self, parties):
        books = {local.party: local.books for local in parties}
        windows = [window for _, window in WINDOWS.scan(books[SFC])]
        require(
            [w.order for w in windows] == [order for _, order in ORDERS.scan(books[GRID])], "orders differ"
        )
        for first, window in WINDOWS.scan(books[SFC]):
            (row,) = window.result.slots
            sales = [SALES.get(books[home], first) for home in self.cast.homes]
            require(
                np.isclose(sum(s.shares[0] * s.offered[0] for s in sales), row.bought_kwh), "sales differ"
            )
            sellers = self.cast.homes.keys() - row.left_out.keys() - self.cast.behaviours.keys()
            require(bool(row.price) == bool(sellers), "a trade is missing, or has no seller")
            if self.cast.terms.blind:
                outcomes = [OUTCOMES.get(books[party], first) for party in THREE]
                require(
                    all(each.prices == (row.price,) and not each.void for each in outcomes), "outcomes differ"
                )
        if self.cast.terms.blind:
            ((number, payout),) = PAYOUTS.scan(books[GRID])
            owed = sum(
                cents
                for window in windows
                for month in window.order.owed.values()
                for cents in month.values()
            )
            require(
                abs(sum(bill.cents for bill in payout.bills.values()) - owed) <= 0.5, "the bills are wrong"
            )
            require(
                all(OWN_BILLS.get(books[ru], number) == payout.bills[ru] for ru in payout.bills),
                "bills differ",
            )
            return
        cleared = [row for _, row in CLEARED.scan(books[GRID])]
        require(len(cleared) == len(windows) * len(self.cast.groups), "a month is not cleared")
        require(all(row.agreed for row in cleared), "invoices differ")

    def explore(self, faults):
        """How many states are reached with at most this many faults. Raises `Violation`."""
        state = ((), ())
        for party in self.parties:
            number, posts = self._play(party, Journal(), (), {})
            state = (*state[0], number), tuple(sorted((*state[1], *posts), key=lambda each: each[0]))
        while roll_call := [
            each
            for each in state[1]
            if self.messages[each[1]][1].kind in ("call", "status", "tariff", "pairs")
        ]:
            rest = list(state[1])
            rest.remove(roll_call[0])
            state = self._after((state[0], tuple(rest)), roll_call[0][0][1], roll_call[0][1])
        seen, starts = set(), {state}
        for spent in range(faults + 1):
            later = set()
            for start in starts:
                self._walk(
                    start, seen, later if spent < faults else None, bool(spent and self.cast.terms.blind)
                )
            starts = later
        return len(seen)

    def _walk(self, start, seen, later, in_one_order):
        """Depth first over moves without a fault. A cycle among those is a market that need never finish."""
        path, stack = set(), [(start, False)]
        while stack:
            state, leaving = stack.pop()
            if leaving:
                path.remove(state)
            elif state not in seen:
                seen.add(state)
                path.add(state)
                stack.append((state, True))
                for following, fault in self.moves(state, in_one_order):
                    if not fault:
                        require(following not in path, "the market does not finish")
                        stack.append((following, False))
                    elif later is not None and (following := following()) not in seen:
                        later.add(following)


def explore(market, faults):
    with simplified():
        return Explorer(MARKETS[market]).explore(faults)


BOUNDS = dict(zip(MARKETS, (2, 2, 1, 1, 1), strict=True))

if __name__ == "__main__":
    parser = argparse.ArgumentParser(prog="scripts/explore", description=__doc__.partition("\n")[0])
    parser.add_argument("--more", type=int, default=0, help="faults beyond each market's own bound")
    more = parser.parse_args().more
    for name, bound in BOUNDS.items():
        try:
            print(f"{name}, up to {bound + more} faults: {explore(name, bound + more):,} states", flush=True)
        except Violation as violation:
            sys.exit(f"{name}: {violation}")
    for cheat in THREE:
        endings = Counter(flips.play(*case) for case in flips.cases(cheat, seeds=3 + more))
        print(f"A bit flipped in each message of the {cheat}: {dict(endings)}", flush=True)
