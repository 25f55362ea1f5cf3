"""Live markets on a clock that the test moves: as machines on the bench, and as agents on real brokers."""

import asyncio
import json
import re
import time
from contextlib import AsyncExitStack, ExitStack, asynccontextmanager, closing

import aiomqtt
import numpy as np

from commonwatt.experiments.parties import experimental_machine
from commonwatt.hosting import event_loop
from commonwatt.hosting.addresses import brokers_for
from commonwatt.joining import pinning
from commonwatt.live.agent import LiveAgent
from commonwatt.protocol import books as tables
from commonwatt.protocol.live.clocked import by_the_clock
from commonwatt.protocol.live.grid import Prices
from commonwatt.protocol.live.readings import Metering, Readings
from commonwatt.protocol.messages import Award, Bid
from commonwatt.protocol.parties import Equipment
from commonwatt.protocol.terms import GRID, SFC, TRUSTEE
from tests.support import ROOT
from tests.support.bench import Bench, Cast

THREE = (SFC, GRID, TRUSTEE)


def lane(slots=4, minutes=15, start="2024-05-31T23:30:00", timezone="UTC", **market):
    """Four homes that have something to sell in every slot. By default it runs over the end of a month."""
    return {
        "name": "lane",
        "currency": "EUR",
        "time": {"start": start, "timezone": timezone, "minutes": minutes, "slots": slots, "live": True},
        "market": {"offers": "blind", "step": 4} | market,
        "grid": {"retail": 32, "feed_in": 8},
        "sfc": {"demand": 12},
        "ru": [{"name": f"ru{n}", "generation": 2 + n, "load": 1, "essential_share": 1} for n in range(1, 5)],
    }


def titled_blocks(page):
    text = (ROOT / "docs" / page).read_text(encoding="utf-8")
    return dict(re.findall(r'```toml title="(.+?)"\n(.*?)```', text, re.DOTALL))


class LiveCast(Cast):
    def __init__(self, document, metered=()):
        super().__init__(document)
        self.metered = metered
        self.tariff = np.array((self.scenario.retail, self.scenario.feed_in))
        """What the grid's sources give."""
        self.equipment = {}

    def machine(self, party, books, response=None):
        setup, series, readings = self.roster.setup_of(party), self.series[party], None
        if party in self.behaviours:
            setup = setup.model_copy(update={"behaviour": self.behaviours[party]})
        if party in self.metered:
            series = {} if party == SFC else {"history_days": np.full(1, 21.0)}
            readings = Readings(self.terms, Metering(), books)
        prices = Prices(self.tariff.copy()) if party == GRID else None
        held = (series, books, self.keys[party], self.signing_keys(party), response)
        own = self.equipment[party] = Equipment(
            party, self.terms, setup, *held, readings=readings, prices=prices
        )
        return by_the_clock(experimental_machine(own))


class LiveBench(Bench):
    """Its `now` is 0 as the first slot starts."""

    def __init__(self, cast, begins=-600):
        super().__init__(cast)
        self.now = self.broker_back_at = float(begins)
        self.calendar, self.skew = cast.terms.calendar, {}

    def _step(self, party, step):
        self.machines[party].set_clock(self.now, self.calendar.start + self.now + self.skew.get(party, 0))
        super()._step(party, step)

    def _deliver(self, party, sender, message):
        if self.now >= self.broker_back_at:
            super()._deliver(party, sender, message)

    def follow(self, party):
        if machine := self.machines.get(party):
            self._step(party, lambda: machine.follow(self.now))

    def outage(self, seconds):
        self.broker_back_at = self.now + seconds
        for party in self.cast.roles:
            self.at(self.broker_back_at, self.reconnect, party)

    def tell_grid(self, tariff):
        self.cast.tariff = tariff
        self.cast.equipment[GRID].prices.learn(tariff)
        self.follow(GRID)

    @property
    def traded(self):
        return [row["price"] is not None for row in self.slots]

    @property
    def missed(self):
        return [row["missed"] for row in self.slots]

    def late_awards(self):
        """The slots whose trade was first announced after they had begun."""
        first = {}
        for now, _, message in self.sent:
            if isinstance(message, Award):
                for stamp, price in zip(message.slots, message.prices, strict=True):
                    if price is not None:
                        first.setdefault(stamp, self.calendar.start + now)
        return [self.calendar.index(stamp) for stamp, when in first.items() if when >= stamp]

    def masks_used_twice(self):
        bids = {(sender, each.slot, each.words) for _, sender, each in self.sent if isinstance(each, Bid)}
        return len(bids) - len({bid[:2] for bid in bids})


def bills_and_sales(grid, homes):
    """In whole cents by home: what the grid pays for each period, and what the home's own books come to."""
    payouts = [payout for _, payout in tables.PAYOUTS.scan(grid)]
    billed = {ru: sum(payout.bills[ru].cents for payout in payouts) for ru in homes}
    sold = {
        ru: sum(
            (price or 0) / 1e6 * share * kwh
            for _, sale in tables.SALES.scan(books)
            for price, share, kwh in zip(sale.prices, sale.shares, sale.offered, strict=True)
        )
        for ru, books in homes.items()
    }
    return billed, sold, len(payouts)


class Clock:
    """Takes the place of the wall clock in this process, and stands still until it is set."""

    def __init__(self, monkeypatch, now):
        self.now = now
        monkeypatch.setattr(time, "time", lambda: self.now)


async def until(condition, tasks=()):
    async with asyncio.timeout(200):
        while not condition():
            for task in tasks:
                if task.done():
                    task.result()
            await asyncio.sleep(0.002)


def payload_of(value):
    return value if isinstance(value, str | bytes) else json.dumps(value)


class Running:
    """Every party's agent, and a client of the homes' broker."""

    def __init__(self, clock, agents, tasks, client, log):
        self.clock, self.agents, self.tasks, self.client, self.log = clock, agents, tasks, client, log
        self.terms = next(iter(agents.values())).machine.terms
        self.meters = {name: each._booking.meter for name, each in agents.items() if each._booking}

    async def until(self, condition):
        await until(condition, self.tasks)

    def set_clock(self, now):
        self.clock.now = now
        for agent in self.agents.values():
            if agent._link:
                agent._link.nudge()

    async def publish(self, messages):
        """Returns when every counter has heard its own. Each is sent once, so that none can arrive at a later time."""
        gauges = [each for meter in self.meters.values() for own in meter.sums.values() for each in own]
        gauges = [each for each in gauges if each.channel.topic in messages]
        await self.until(lambda: all(each._steady_since <= self.clock.now for each in gauges))
        for topic, value in messages.items():
            await self.client.publish(topic, payload_of(value))
        await self.until(lambda: all(each.heard_at == self.clock.now for each in gauges))

    async def negotiate(self, slot):
        calendar = self.terms.calendar
        self.set_clock(calendar.stamp(slot) - self.terms.lead_seconds)
        journals = [each._journal for each in self.agents.values() if each._journal]
        await self.until(lambda: all(journal.next > slot for journal in journals))

    async def play(self, messages_at):
        """The whole market. `messages_at(slot)` gives what the meters send as that slot starts."""
        calendar = self.terms.calendar
        for slot in range(calendar.slots + 1):
            if slot < calendar.slots and slot % self.terms.horizon == 0:
                await self.negotiate(slot)
            self.set_clock(calendar.stamp(slot))
            await self.publish(messages_at(slot))
        await asyncio.gather(*self.tasks)


@asynccontextmanager
async def running(folders, roster, clock, meters):
    log, tasks = [], []
    pinning.prepare(list(folders.values()), roster)
    addresses = brokers_for(folders[SFC], (), None)
    async with AsyncExitStack() as later:
        stack = later.enter_context(ExitStack())
        agents = {
            name: stack.enter_context(closing(LiveAgent(path, log.append))) for name, path in folders.items()
        }
        client = await later.enter_async_context(aiomqtt.Client("127.0.0.1", meters.port))
        later.push_async_callback(event_loop.stop, tasks)
        for agent in sorted(agents.values(), key=lambda agent: agent.machine.me == SFC):
            event_loop.when_connected(agent, (connected := asyncio.Event()).set)
            tasks += event_loop.start([agent], addresses)
            await until(connected.is_set, tasks)
        yield Running(clock, agents, tasks, client, log)
