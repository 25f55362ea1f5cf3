"""The state machines against each other in simulated time, with no sockets. The test plays broker and fate."""

import heapq
import itertools
import json
import math
import re
from collections import Counter, defaultdict
from functools import cache

from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey
from pydantic_core import to_json

import commonwatt
from commonwatt.agents.folder import Secrets
from commonwatt.broker.access import may_read
from commonwatt.experiments.channel import Channel
from commonwatt.experiments.parties import experimental_machine
from commonwatt.protocol import topics
from commonwatt.protocol.crypto.keys import Keys
from commonwatt.protocol.machine import Out
from commonwatt.protocol.messages import Status
from commonwatt.protocol.parties import Equipment, machine_of
from commonwatt.protocol.roster import Roster
from commonwatt.protocol.tariffs import roster_digest
from commonwatt.protocol.terms import SFC
from commonwatt.scenario.faults import Faults
from commonwatt.simulation.enrolment import inputs_of, manifest_of

LATENCY = 0.001
MOST_EVENTS = 100_000


class Journal:
    """Books in memory that count their writes, and can lose a step's as a crash before the commit does."""

    def __init__(self):
        self.tables = defaultdict(dict)
        self.writes = []

    def get(self, table, key):
        return json.loads(self.tables[table].get(key, "null"))

    def scan(self, table):
        return ((key, json.loads(value)) for key, value in sorted(self.tables[table].items()))

    def put(self, table, key, value):
        self.writes.append((table, key))
        self.tables[table][key] = to_json(value).decode()

    def clear(self, table):
        self.writes.append((table, None))
        self.tables[table].clear()

    def damaged(self, cause):
        return AssertionError(cause)

    def copy(self):
        books = Journal()
        books.writes = list(self.writes)
        books.tables.update({name: dict(rows) for name, rows in self.tables.items()})
        return books


class Cast:
    """An enrolled community, from which any party's machine can be made."""

    def __init__(self, document, signed=False):
        self.scenario = document if isinstance(document, commonwatt.Scenario) else commonwatt.load(document)
        manifest = manifest_of(self.scenario)
        self.terms, self.setup, self.groups = manifest.terms, manifest.sfc, manifest.sfc.groups
        self.terms = self.terms.model_copy(update={"signed": signed or self.terms.signed})
        self.homes = {unit.id: unit.household for unit in self.scenario.rus}
        self.group_of = {ru: group for group, members in self.groups.items() for ru in members}
        self.roles = {party: role for party, role in manifest.roles.items() if role != "observer"}
        made = {party: Secrets.new(party, signs=True) for party in self.roles}
        self.secrets = {party: secrets for party, (secrets, _) in made.items()}
        self.keys = {
            p: X25519PrivateKey.from_private_bytes(bytes.fromhex(s.private_key))
            for p, s in self.secrets.items()
        }
        self.public = {party: public.key for party, (_, public) in made.items()}
        keys = {party: public for party, (_, public) in made.items()}
        pinned = self.terms.blind and not self.terms.live
        tariff = roster_digest(self.scenario.retail, self.scenario.feed_in) if pinned else None
        self.roster = Roster(terms=self.terms, sfc=self.setup, names=manifest.names, keys=keys, tariff=tariff)
        self.behaviours, slots = manifest.behaviours, self.terms.calendar.slots
        self.parts = {}
        """What a test replaces in a party that cheats."""
        self.series = {party: inputs.arrays(slots) for party, inputs in inputs_of(self.scenario) if inputs}
        self.readers = cache(lambda topic: [p for p, role in self.roles.items() if may_read(role, p, topic)])
        self.signing_keys = cache(self._signing_keys)

    def _signing_keys(self, party):
        ring = self.roster.keyring_of(party)
        return ring and Keys(party, ring, self.keys[party], self.secrets[party].signing_key)

    def machine(self, party, books, response=None, **options):
        setup = self.roster.setup_of(party)
        if party in self.behaviours:
            setup = setup.model_copy(update={"behaviour": self.behaviours[party]})
        held = (self.series[party], books, self.keys[party], self.signing_keys(party), response)
        own = Equipment(party, self.terms, setup, *held, **options)
        if party in self.parts:
            return machine_of(own, self.parts[party])
        return experimental_machine(own, self.scenario.faults or Faults())


class Bench:
    def __init__(self, cast, faults=None, responses=lambda party: None, **options):
        """`options` are the SFC's `pace` and `observed`."""
        self.cast, self._responses, self._options = cast, responses, options
        self.books = {party: Journal() for party in cast.roles}
        self.channels = {party: Channel(faults or Faults(), party, cast.terms) for party in cast.roles}
        self.machines, self.sent, self.notices, self.dropped = {}, [], [], Counter()
        self.topics = []
        self.latency = lambda sender, reader: LATENCY
        self.steps, self.crashes = Counter(), 0
        self.now, self.broker_back_at = 0.0, 0.0
        self.before_step = lambda party: None
        """May return (seconds down, messages that get out). None for the latter loses the commit too."""
        self.hears = lambda party, topic, message: True
        self.alter = lambda sender, reader, message: message
        """What a cheat sends to one reader in place of a message, with its own valid signature."""
        self._events, self._order = [], itertools.count()

    def at(self, time, action, *arguments):
        heapq.heappush(self._events, (time, next(self._order), action, arguments))

    def boot(self, party):
        machine = self.machines[party] = self.cast.machine(
            party, self.books[party], self._responses(party), **self._options
        )
        machine.notice = lambda text: self.notices.append((party, text))
        self.reconnect(party)

    def reconnect(self, party):
        if machine := self.machines.get(party):
            self._step(party, lambda: machine.start(self.now))

    def crash(self, party, down):
        del self.machines[party]
        self.crashes += 1
        if not self.cast.terms.signed:
            self.publish(party, Out(f"status/{party}", Status(state="gone")))
        if down < math.inf:
            self.at(self.now + down, self.boot, party)

    def publish(self, sender, out):
        self.sent.append((self.now, sender, out.message))
        self.topics.append(out.topic)
        if self.now >= self.broker_back_at:
            for reader in self.cast.readers(out.topic):
                if self.hears(reader, *out):
                    message = self.alter(sender, reader, out.message)
                    for time in self.channels[reader].arrivals(out.topic, self.now):
                        self.at(time + self.latency(sender, reader), self._deliver, reader, sender, message)

    def _deliver(self, party, sender, message):
        if machine := self.machines.get(party):
            self._step(party, lambda: machine.receive(sender, message, self.now))

    def _step(self, party, step):
        self.steps[party] += 1
        fate, books = self.before_step(party), self.books[party]
        committed, written = books.copy() if fate else None, len(books.writes)
        try:
            messages = step()
        except topics.Dropped as dropped:
            assert len(books.writes) == written, "a dropped message changed the books"
            self.dropped[str(dropped)] += 1
            messages = []
        if fate and fate[1] is None:
            self.books[party], messages = committed, []
        for out in messages[: fate[1]] if fate else messages:
            self.publish(party, out)
        if fate:
            self.crash(party, fate[0])
        elif self.machines[party].finished:
            del self.machines[party]

    def run(self, parties=None, most_events=MOST_EVENTS):
        """Start these parties, or all, and go on until the SFC has closed and nothing is left in transit."""
        for party in self.cast.roles if parties is None else parties:
            self.at(self.now, self.boot, party)
        for _ in range(most_events):
            wake, party = min([(m.wake, p) for p, m in self.machines.items()], default=(math.inf, None))
            if self._events and self._events[0][0] <= wake:
                self.now, _, action, arguments = heapq.heappop(self._events)
                action(*arguments)
            elif self._events or SFC in self.machines:
                self.now = wake
                self._step(party, lambda party=party: self.machines[party].tick(self.now))
            else:
                return self
        raise AssertionError("the market does not end")

    def messages(self, model, sender=None):
        return [m for _, party, m in self.sent if isinstance(m, model) and sender in (None, party)]

    def noticed(self, pattern):
        """The parties that have logged something like this."""
        return {party for party, text in self.notices if re.search(pattern, text)}

    @property
    def slots(self):
        return [row for _, window in self.books[SFC].scan("windows") for row in window["result"]["slots"]]

    @property
    def complete(self):
        return all(self.cast.machine(party, books).done for party, books in self.books.items())
