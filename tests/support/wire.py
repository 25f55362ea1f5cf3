"""Playing a party by hand on a real broker."""

import asyncio
from collections import Counter
from contextlib import AsyncExitStack, asynccontextmanager
from dataclasses import replace

import commonwatt
from commonwatt.agents.address import parse_addresses
from commonwatt.agents.link import connect
from commonwatt.agents.party import login_of
from commonwatt.broker.embedded import embedded
from commonwatt.experiments.parties import open_party
from commonwatt.hosting import event_loop
from commonwatt.protocol import topics
from commonwatt.simulation.enrolment import enrol


def long_lived(login):
    """For a connection that must stay up: a busy process can miss the keepalive that a short timeout brings."""
    return replace(login, keepalive=600)


class Puppet:
    """A party's real login, with the test in place of its state machine."""

    def __init__(self, party, link, prefix):
        self.party, self.link, self.prefix = party, link, prefix

    def send(self, message):
        self.link.publish(self.prefix + topics.topic(message.kind, self.party), topics.encode(message))

    async def receive(self):
        """The next (sender, message)."""
        async with asyncio.timeout(30):
            while not self.link.inbox:
                await self.link.wait()
        topic, payload = self.link.inbox.popleft()
        kind, sender = topics.parse(topic.removeprefix(self.prefix))
        return sender, topics.decode(kind, payload)

    async def collect(self, senders, *kinds):
        """One message of these kinds from each sender, passing over everything else."""
        found = {}
        while found.keys() != set(senders):
            sender, message = await self.receive()
            if sender in senders and isinstance(message, kinds):
                found[sender] = message
        return found


class Stage:
    """An enrolled community and its broker. Nobody plays until the test says so."""

    def __init__(self, run, url, stack):
        self.run, self.url, self._stack = run, url, stack
        self.terms, self.rus = run.manifest.terms, list(run.manifest.names)
        self.addresses = parse_addresses([url])
        self.tasks = {}

    def start(self, *parties, **options):
        agents = [open_party(self.run.party(party).path, **options) for party in parties]
        for agent in agents:
            agent._login = long_lived(agent._login)
        self.tasks.update(zip(parties, event_loop.start(agents, self.addresses), strict=True))

    async def stop(self, *parties):
        await event_loop.stop([self.tasks.pop(party) for party in parties or list(self.tasks)])

    async def puppet(self, party):
        folder = self.run.party(party)
        login = replace(long_lived(login_of(folder.party(), folder.secrets())), will=None)
        link = await self._stack.enter_async_context(connect(self.addresses[0], login, Counter()))
        return Puppet(party, link, topics.prefix(self.terms.community))


@asynccontextmanager
async def stage(document, folder):
    run = enrol(commonwatt.load(document), folder)
    async with embedded(run.accounts(), run.path / "broker") as broker, AsyncExitStack() as stack:
        scene = Stage(run, broker.url, stack)
        stack.push_async_callback(scene.stop)
        yield scene
