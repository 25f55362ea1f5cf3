"""An SFC played by hand against real RUs and a real grid, which keeps all that it is told."""

import asyncio
from collections import defaultdict
from contextlib import asynccontextmanager
from itertools import count

from commonwatt.protocol.messages import Award, Call, Offer, Price, Refusal, Status
from commonwatt.protocol.units import to_wire
from tests.support.wire import stage


def homes(values, slots=2, **market):
    """A scenario with one RU for each (k, generation, essential)."""
    return {
        "name": "test",
        "time": {"slots": slots},
        "market": market,
        "grid": {"retail": 60, "feed_in": 8.45},
        "sfc": {"demand": 50},
        "ru": [
            {"name": f"ru{n}", "k": k, "generation": generation, "essential": essential}
            for n, (k, generation, essential) in enumerate(values, 1)
        ],
    }


def group_sums(offers):
    """kWh at each price of the first slot of these masked offers."""
    return [sum(column) % 2**64 / 1e6 for column in zip(*(offer.masked[0] for offer in offers), strict=True)]


def reasons(replies):
    return {ru: getattr(reply, "reason", "answered") for ru, reply in replies.items()}


class Spy:
    def __init__(self, scene, puppet):
        self.scene, self.puppet = scene, puppet
        self.rus, self.stamp = scene.rus, scene.terms.calendar.stamp
        self.transcript = []
        """Each message sent, with the reply of each RU that gave one."""
        self.overheard = []
        """Every (sender, message) received."""
        self._marks = count(2**30)

    async def start(self, *parties):
        self.scene.start(*parties)
        await self.puppet.collect(parties, Status)

    async def restart(self, *parties):
        await self.scene.stop(*parties)
        await self.start(*parties)

    async def ask(self, *cents, slot=0, stamp=None, round=None, only=None):
        return await self.send(
            Price(
                round=len(self.transcript) if round is None else round,
                slots=(self.stamp(slot) if stamp is None else stamp,),
                prices=(tuple(map(to_wire, cents)),),
                only=only,
            )
        )

    async def award(self, cents, share=1.0, slot=0, absent=()):
        price = None if cents is None else to_wire(cents)
        return await self.send(
            Award(slots=(self.stamp(slot),), prices=(price,), shares=(share,), absent=(absent,))
        )

    async def send(self, message):
        """The offers and refusals that a message draws, once every running RU holds the tariff."""
        async with asyncio.timeout(30):
            while (replies := await self._exchange(message)) is None:
                await asyncio.sleep(0.02)
        self.transcript.append((message, replies))
        return replies

    async def _exchange(self, message):
        # An RU answers in order, so its refusal of a marked question proves that it has nothing more to say.
        mark = next(self._marks)
        self.puppet.send(message)
        self.puppet.send(Price(round=mark, slots=(0,), prices=((1,),)))
        waiting, replies, lacks_tariff = set(self.rus) & self.scene.tasks.keys(), {}, False
        while waiting:
            sender, reply = await self.puppet.receive()
            self.overheard.append((sender, reply))
            if isinstance(reply, Offer | Refusal) and reply.round == mark:
                waiting.discard(sender)
            elif isinstance(reply, Offer | Refusal):
                replies[sender] = reply
            elif isinstance(reply, Status) and reply.tariff is not None:
                lacks_tariff = True
        return None if lacks_tariff else replies

    async def until_done(self):
        """Wait until every running RU has the grid's receipt for all its invoices."""
        async with asyncio.timeout(30):
            while set(self.rus) & self.scene.tasks.keys() - {
                ru for ru, message in self.overheard if getattr(message, "state", None) == "done"
            }:
                await self._exchange(Call(phase="closing"))

    def values(self):
        """Every masked value received, by RU and then by (slot, price)."""
        seen = {ru: defaultdict(set) for ru in self.rus}
        for question, replies in self.transcript:
            for ru, reply in replies.items():
                if isinstance(reply, Offer):
                    for stamp, prices, values in zip(
                        question.slots, question.prices, reply.masked, strict=True
                    ):
                        for price, value in zip(prices, values, strict=True):
                            seen[ru][stamp, price].add(value)
        return seen


@asynccontextmanager
async def spying(document, folder):
    async with stage(document, folder) as scene:
        spy = Spy(scene, await scene.puppet("sfc"))
        await spy.start("grid", *scene.rus)
        yield spy
