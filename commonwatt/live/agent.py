"""An agent of a live market: beside its machine it reads a meter, watches the tariff, and keeps a log."""

import asyncio
import gc
import time
from collections.abc import Callable, Coroutine, Sequence
from contextlib import AbstractAsyncContextManager, ExitStack, closing
from pathlib import Path
from typing import Any

from commonwatt.agents.address import Address
from commonwatt.agents.folder import Folder, read_json
from commonwatt.agents.link import Link
from commonwatt.agents.party import equip
from commonwatt.agents.shell import Agent
from commonwatt.errors import InputError
from commonwatt.game.arrays import Array
from commonwatt.hosting import event_loop
from commonwatt.hosting.narration import Narrator
from commonwatt.hosting.parties import as_bad_input, together
from commonwatt.live import premises
from commonwatt.live.journal import Journal
from commonwatt.live.meter import METER, Meter
from commonwatt.live.sensors import Sensors
from commonwatt.live.settings import SETTINGS, Premises, Saved, read_premises, restored
from commonwatt.live.tariff import Sources, Watch
from commonwatt.protocol.books import Reading
from commonwatt.protocol.live.clocked import by_the_clock
from commonwatt.protocol.machine import Machine
from commonwatt.protocol.messages import Message, Outcome, Tariff, Vote
from commonwatt.protocol.parties import Equipment, machine_of
from commonwatt.scenario.problems import Problems

_LEAST_STAY, _MOST_STAY = 90.0, 3900.0
"""Seconds after the market's end for which an agent waits for its meter's last reading."""
_SAVE_EVERY = 900.0
"""Seconds between savings of the counters, where slots are longer."""


class _Booking(premises.Listener):
    """Books the meter's readings as they become final."""

    def __init__(self, meter: Meter, own: Equipment, agent: "LiveAgent") -> None:
        self.meter, self._own, self._agent = meter, own, agent
        self.topics = premises.topics_of(gauge.channel for gauges in meter.sums.values() for gauge in gauges)
        meter.restore(METER.get(own.books))
        self._saved = meter.state()
        self._silent = False

    def connected(self, link: Link, time: float) -> None:
        self.meter.connected(time)

    def hear(self, time: float, topic: str, payload: bytes, retained: bool) -> None:
        self.meter.hear(time, topic, payload, retained)

    def disconnected(self, time: float) -> None:
        self.meter.disconnected(time)

    def tick(self, time: float) -> None:
        assert self._own.readings
        meter, saved = self.meter, self._saved
        new = [
            (slot, reading)
            for slot, reading in meter.readings(time)
            if reading is None or self._own.readings.add(slot, reading)
        ]
        began = meter.counting > sum(each is not None for each in saved.counters)
        if new or began or (meter.counting and abs(time - saved.time) > _SAVE_EVERY):
            self._saved = meter.state()
            METER.put(self._own.books, self._saved)
            self._agent.measured(new)
        ended = self._own.terms.calendar.stamp(meter.next + 1)
        if (silent := time > ended + self.patience) and not self._silent:
            self._agent.tell(meter.next, "no reading so far; if its counter comes back, it fills the gap")
        self._silent = silent

    @property
    def patience(self) -> float:
        """Seconds after a slot's end by which its reading should have come."""
        return min(max(3 * self.meter.interval, _LEAST_STAY), _MOST_STAY)


class LiveAgent(Agent):
    def __init__(
        self,
        path: Path,
        say: Callable[[str], None],
        observed: bool = False,
        make: Callable[[Equipment], Machine] = machine_of,
    ) -> None:
        own, login, store = equip(path, durable=True, observed=observed)
        self._own, self._say = own, say
        self._narrator, self._told = Narrator(own.terms, {}), dict[str, int]()
        self._started = time.time()
        self._journal: Journal | None = None
        self._booking: _Booking | None = None
        self._sensors: Sensors | None = None
        self._jobs: list[Callable[[], Coroutine[Any, Any, None]]] = []
        try:
            super().__init__(by_the_clock(make(own)), login, store, own.rus, own.keys)
            if own.setup.role == "ru":
                self._journal = Journal(own, self.tell)
            else:
                self.on_send = self._narrate
            self._take_up_settings(Folder(path))
        except BaseException:
            store.close()
            raise

    def _take_up_settings(self, folder: Folder) -> None:
        own, file = self._own, folder.path / SETTINGS
        awaits_tariff = own.prices is not None and own.prices.known is None
        if not (own.readings or awaits_tariff or file.exists()):
            return
        settings, problems = read_json(file, Saved), Problems(str(file))
        data, base = restored(settings, folder.secrets().meter_password), Path(settings.folder)
        found = read_premises(data, own.setup.role, base, problems)
        problems.raise_any()
        if bool(own.readings) != bool(found and found.quantities):
            raise InputError(f"{file}: a party that joined with a meter keeps one, and no other can add one")
        if found:
            self._attend(found, folder.party().name)
        if awaits_tariff:
            watch = Watch(Sources(data, base, own.terms.calendar), own.terms, self._warn)
            self._jobs.append(lambda: watch.run(self._learn))

    def _attend(self, found: Premises, name: str) -> None:
        own, listeners = self._own, list[premises.Listener]()
        if found.quantities:
            assert own.terms.blind
            meter = Meter(found.quantities, own.terms.calendar, time.time(), own.terms.blind.max_offer)
            self._booking = _Booking(meter, own, self)
            listeners += [self._booking, premises.Victron(self._booking.topics)]
        if found.home_assistant and self._journal:
            self._sensors = Sensors(own.terms, own.me, name, self._journal)
            listeners.append(self._sensors)
        if listeners:
            self._jobs.append(lambda: premises.stay(found.address, listeners, self._warn))

    async def _stay_connected(
        self, addresses: Sequence[Address], gate: AbstractAsyncContextManager[None]
    ) -> None:
        """The jobs go on while the market's broker is away. They never end, unless one fails."""

        async def trade(connected: Coroutine[Any, Any, None]) -> None:
            await connected
            self.idle()
            await self._measure_last_slot()

        self._greet()
        tasks = [asyncio.create_task(trade(super()._stay_connected(addresses, gate)))]
        tasks += [asyncio.create_task(job()) for job in self._jobs]
        try:
            ended, _ = await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
            for task in ended:
                task.result()
        finally:
            await event_loop.stop(tasks)

    async def _measure_last_slot(self) -> None:
        calendar, booking = self.machine.calendar, self._booking
        since = max(calendar.stamp(calendar.slots), self._started)
        while booking and booking.meter.next < calendar.slots and time.time() < since + booking.patience:
            await asyncio.sleep(0.2)

    def _greet(self) -> None:
        terms = self.machine.terms
        first, end = (self._narrator.when(terms.calendar.stamp(at)) for at in (0, terms.calendar.slots))
        ahead = f"each window is negotiated {terms.lead_seconds:g} s before it starts"
        self._say(f"{self.machine.me}: live from {first} to {end}; {ahead}")

    # Events

    def _learn(self, prices: Array) -> None:
        assert self._own.prices
        self._own.prices.learn(prices)
        self.follow()

    def measured(self, readings: Sequence[tuple[int, Reading | None]]) -> None:
        """They are in the books, and are committed before the user is told."""
        self.follow()
        for slot, reading in readings:
            if self._journal:
                self._journal.measured(slot, reading)
            else:
                self.tell(slot, f"the meter showed {reading.kwh:,.3f} kWh" if reading else "no reading")

    def idle(self) -> None:
        if self._journal and self._journal.catch_up() and self._sensors:
            self._sensors.tick(time.time())

    # The log

    def tell(self, slot: int, text: str) -> None:
        self._say(f"{self.machine.me}: {self._narrator.when(self.machine.calendar.stamp(slot))}: {text}")

    def _narrate(self, message: Message) -> None:
        """One line for each window and each tariff, however often they are repeated."""
        news = message.outcome if isinstance(message, Vote) else message
        if not isinstance(news, Outcome | Tariff):
            return
        stamp = news.slots[0] if isinstance(news, Outcome) else news.start
        if stamp > self._told.get(news.kind, -1):
            self._told[news.kind] = stamp
            self._say(f"{self.machine.me}: {self._narrator.say(news)}")


def play(
    folders: Sequence[Path],
    addresses: Sequence[Address],
    observed: bool,
    say: Callable[[str], None],
    spread: bool = False,
    make: Callable[[Equipment], Machine] = machine_of,
) -> None:
    """Run parties until their market's last slot has ended. An experiment brings its own way to `make` machines."""
    event_loop.make_room(2 * len(folders))
    with ExitStack() as stack:
        with as_bad_input():
            agents = [stack.enter_context(closing(LiveAgent(each, say, observed, make))) for each in folders]
        gc.freeze()
        gc.set_threshold(
            1000
        )  # The command line's suits a short run, and would let garbage pile up in a long one.
        event_loop.run_loop(together(agents, addresses, spread))
