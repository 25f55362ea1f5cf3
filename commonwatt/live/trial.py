"""`commonwatt meter`: listen to a party's meter or fetch its tariff, and say in words what is read and how."""

import asyncio
import math
import time
from collections import Counter
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from commonwatt.agents.link import Link, LinkDown, LinkRefused
from commonwatt.errors import InputError, RunError
from commonwatt.game.arrays import Array
from commonwatt.hosting import event_loop
from commonwatt.live import fetching, premises, tariff
from commonwatt.live.gauges import CounterGauge, Gauge
from commonwatt.live.meter import Meter
from commonwatt.live.payloads import number_in, says_online
from commonwatt.live.settings import Channel, Premises, read_premises
from commonwatt.money import Money
from commonwatt.protocol.calendar import Calendar
from commonwatt.scenario.document import read_document
from commonwatt.scenario.problems import Problems
from commonwatt.words import counted

_QUOTED = 200
_DIRECTION = {"net": " (positive is import)"}


class Findings(NamedTuple):
    lines: list[str]
    works: bool


@dataclass
class _Heard:
    """Of one channel."""

    numbers: list[tuple[float, float]] = field(default_factory=list)
    """The first and the latest, with their times."""
    counts: Counter[str] = field(default_factory=Counter)
    odd: bytes = b""
    """The latest payload that gave no number."""


class _Trial(premises.Listener):
    def __init__(self, found: Premises) -> None:
        now = time.time()
        self.meter = Meter(found.quantities, Calendar(start=int(now), minutes=1440, slots=1), now)
        self.heard = {each: _Heard() for channels in found.quantities.values() for each in channels}
        self.topics = premises.topics_of(self.heard)
        self.online: dict[str, bool] = {}

    def connected(self, link: Link, time: float) -> None:
        self.meter.connected(time)

    def hear(self, time: float, topic: str, payload: bytes, retained: bool) -> None:
        self.meter.hear(time, topic, payload, retained)
        for channel, heard in self.heard.items():
            if topic == channel.availability:
                self.online[topic] = says_online(payload)
            elif topic == channel.topic:
                number = number_in(payload, channel.field)
                if number is None or math.isnan(number):
                    heard.counts["other" if number is None else "bad"] += 1
                    heard.odd = payload[:_QUOTED]
                elif retained:
                    heard.counts["retained"] += 1
                else:
                    heard.counts["fresh"] += 1
                    heard.numbers[1:] = [(time, number)]


def try_out(path: Path, seconds: float, say: Callable[[str], None]) -> Findings:
    document, problems = read_document(path), Problems(str(path))
    if "feed_in" in document:
        return _tariff(document, path.parent, problems)
    found = read_premises(document, "sfc" if "demand" in document else "ru", path.parent, problems)
    problems.raise_any()
    if found is None or not found.quantities:
        example = 'export = { topic = "meter/export", unit = "kWh" }'
        raise InputError(
            f"{path}: takes nothing from a meter; it needs a line such as {example}, and a [meter]"
        )
    trial = _Trial(found)

    async def listen() -> None:
        def connected() -> None:
            limit.reschedule(asyncio.get_running_loop().time() + seconds)
            say(f"Listening to {found.address} for {seconds:g} s")

        with suppress(TimeoutError):
            async with asyncio.timeout(None) as limit:
                await premises.attend(found.address, [trial, premises.Victron(trial.topics)], connected)

    try:
        event_loop.run_loop(listen())
    except (LinkDown, LinkRefused) as error:
        raise RunError(f"{path}: [meter] broker: {premises.in_own_words(error)}") from None
    return _findings(trial)


def _findings(trial: _Trial) -> Findings:
    lines, works = [], True
    for name, gauges in trial.meter.sums.items():
        lines += ["", name + f", the sum of {len(gauges)}" * (len(gauges) > 1)]
        for gauge in gauges:
            lines += _channel(gauge, trial.heard[gauge.channel], trial.online)
        counts = [trial.heard[gauge.channel].counts for gauge in gauges]
        idle = [
            each["retained"] and gauge.channel.is_counter for each, gauge in zip(counts, gauges, strict=True)
        ]
        fresh = [each["fresh"] for each in counts]
        if not (any(fresh) and all(map(max, fresh, idle))):
            works = False
            lines.append(f"  So {name} has no reading yet.")
        elif (kw := _power(gauges, trial.heard)) is not None:
            lines.append(
                f"  So {name} is {kw:z,.3f} kW{_DIRECTION.get(name, '')}. Compare that with the device."
            )
            if kw < -0.05 and name != "net":
                lines.append("  It is negative, which counts as 0. If the sign is wrong, add scale = -1.")
    return Findings(lines[1:], works)


def _channel(gauge: Gauge, heard: _Heard, online: Mapping[str, bool]) -> Iterator[str]:
    channel, counts = gauge.channel, heard.counts
    scale = f", times {channel.scale:g}" * (channel.scale != 1)
    yield f"  {channel.label}: {'a counter' if channel.is_counter else 'a power'} in {channel.unit}{scale}"
    if heard.numbers:
        first, last = heard.numbers[0][1], heard.numbers[-1][1]
        every = f", about every {gauge.interval:.3g} s" * bool(gauge.interval)
        yield f"    {counted(counts['fresh'], 'value')}{every}: first {first:.12g}, last {last:.12g}"
    if counts["retained"]:
        yield "    A retained value is ignored, since it has no age."
    quoted = repr(heard.odd.decode(errors="replace"))
    if counts["bad"] or (counts["other"] and not heard.numbers):
        lacking = "no number" if counts["bad"] else f"no field {channel.field!r}"
        hint = "; for JSON, name a `field`" * (channel.field is None and heard.odd.lstrip().startswith(b"{"))
        yield f"    {counted(counts['bad'] or counts['other'], 'message')} had {lacking}, such as {quoted}{hint}"
    if not counts:
        yield "    Nothing came. Check the topic. A device that sends rarely, or only changes, needs more --seconds."
    if gauge.glitches:
        what = "fell, or rose faster than" if isinstance(gauge, CounterGauge) else "was above"
        ignored = counted(gauge.glitches, "value")
        yield f"    Ignored {ignored} that {what} {gauge.max_kw:g} kW. Check `unit`, or set `max_kw`."
    if topic := channel.availability:
        yield (
            f"    {topic} "
            + {True: "says online", False: "says OFFLINE", None: "says nothing"}[online.get(topic)]
        )


def _power(gauges: list[Gauge], heard: Mapping[Channel, _Heard]) -> float | None:
    """The mean kW of what was accepted. None if no channel has had two values."""
    spans = []
    for gauge in gauges:
        curve = gauge.curve
        known = (
            curve.end - curve.points[0].time - sum(end - start for start, end in curve.unknown)
            if curve.points
            else 0
        )
        if known > 0:
            spans.append(3600 * curve.points[-1].value / known)
        elif numbers := heard[gauge.channel].numbers:
            if gauge.channel.is_counter or gauge.glitches:
                return None
            spans.append(numbers[-1][1] * gauge.channel.factor)
    return sum(spans) if spans else None


def _tariff(document: Mapping[str, Any], folder: Path, problems: Problems) -> Findings:
    """For the quarter-hours of the next two days."""
    calendar = Calendar(start=int(time.time()) // 900 * 900, minutes=15, slots=192)
    sources = tariff.Sources(document, folder, calendar)
    sources.read(problems)
    problems.raise_any()
    for feed in sources.feeds.values():
        try:
            event_loop.run_loop(tariff.fetch(sources, feed))
        except fetching.FetchError as error:
            raise RunError(f"{fetching.shown(feed.url)}: {error}") from None
    prices = sources.read(problems)
    problems.raise_any()
    lines = [
        f"{key}: {known_prices(row, calendar, Money())}" for key, row in zip(tariff.KEYS, prices, strict=True)
    ]
    lines += [f"warning: {each}" for each in sources.warnings]
    return Findings(["The next two days, in UTC", *lines], bool((~np.isnan(prices)).all(axis=0).any()))


def known_prices(prices: Array, calendar: Calendar, money: Money) -> str:
    if not (known := np.flatnonzero(~np.isnan(prices))).size:
        return "not known yet"
    first, end = (f"{calendar.local(int(slot)):%Y-%m-%d %H:%M}" for slot in (known[0], known[-1] + 1))
    return f"{money.prices(prices[known].min(), prices[known].max())}, known from {first} to {end}"
