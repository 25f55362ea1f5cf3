"""The grid's prices as far as they are known: from numbers, from files that change, and from feeds."""

import asyncio
import math
import os
import tempfile
import threading
import time
from collections.abc import Callable, Mapping
from concurrent.futures import Future
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any, TypeVar
from zoneinfo import ZoneInfo

import numpy as np

from commonwatt.errors import InputError
from commonwatt.game.arrays import Array
from commonwatt.live import fetching
from commonwatt.live.fetching import FetchError
from commonwatt.protocol.calendar import Calendar
from commonwatt.protocol.terms import Terms
from commonwatt.scenario.problems import Problems
from commonwatt.scenario.quantities import PRICE, Quantities, Rule
from commonwatt.series import Reader, Source
from commonwatt.series.downloads import find
from commonwatt.series.reader import FileSeries, known_part
from commonwatt.series.text import naming

T = TypeVar("T")
KEYS = ("retail", "feed_in")
_SO_FAR = replace(PRICE, partial=True)
_LOOK_EVERY = 2.0
"""Seconds between looks at the files. One is read once it has not changed between two looks."""
_MOST_LOOKS = 4
"""A file that never rests is read after so many."""
_SOONEST, _SOON, _LATEST, _LONGEST_ASKED = 15.0, 900.0, 3600.0, 6 * 3600.0
"""Seconds between fetches."""


def arrives(document: Mapping[str, Any]) -> bool:
    """Whether the tariff has a part that can change after the grid has joined."""

    def changes(value: object) -> bool:
        return isinstance(value, dict) and bool({"file", "url"} & value.keys() or changes(value.get("add")))

    return any(changes(document.get(key)) for key in KEYS)


@dataclass
class Feed:
    """One URL, which both prices may use."""

    url: str
    source: Source
    """How the first to use it reads it."""
    pages: list[bytes] = field(default_factory=list)
    due: float = -math.inf
    """By the loop's clock."""
    fruitless: int = 0
    """Fetches in a row that failed or brought nothing new."""


class _SoFar(Quantities):
    def __init__(self, sources: "Sources", problems: Problems) -> None:
        super().__init__(sources.folder, sources.calendar, sources.seed, problems)
        self._sources = sources

    def _file(self, table: dict[str, Any], rule: Rule, place: str) -> Array | None:
        sources, url = self._sources, table.get("url")
        if "url" in table and ("file" in table or not (isinstance(url, str) and fetching.origin(url))):
            raise InputError(
                "`url` should start with https:// or http://, hold no login, and stand in place of `file`"
            )
        keys = {key: value for key, value in table.items() if key != "url"}
        source, bad = self._problems.table(
            Source, keys | ({"file": fetching.shown(url)} if url else {}), f"{place}:"
        )
        if bad:
            return None
        with naming(source.label):
            if url:
                pages = sources.feeds.setdefault(url, Feed(url, source)).pages
                if not pages:
                    return np.full(sources.calendar.slots, np.nan)
                whole = _read_pages(pages, source, sources.calendar)
            else:
                sources.files.add(source.file if isinstance(source.file, str) else tuple(source.file))
                whole = _read(self._reader, source, sources.calendar)
            values = known_part(whole, source.gaps, sources.calendar)
            if (outside := rule.outside(values)).size:
                raise InputError(f"gives {values[outside[0]]:g}; it should be {rule.wanted}")
        sources.warnings |= {f"{place}: {each}": None for each in whole.remarks.warnings}
        return values


def _read(reader: Reader, source: Source, calendar: Calendar) -> FileSeries:
    return reader.whole(source, "price", ZoneInfo(calendar.timezone), calendar.start, calendar.seconds)


def _read_pages(pages: list[bytes], source: Source, calendar: Calendar) -> FileSeries:
    with tempfile.TemporaryDirectory(prefix="commonwatt-") as scratch:
        names = [f"page {number}" for number in range(1, len(pages) + 1)]
        for name, page in zip(names, pages, strict=True):
            Path(scratch, name).write_bytes(page)
        whole = _read(Reader(Path(scratch)), source.model_copy(update={"file": names}), calendar)
    if whole.timeline is None:
        raise InputError("its prices have no times")
    return whole


class Sources:
    """Its methods block, and are called one at a time."""

    def __init__(self, document: Mapping[str, Any], folder: Path, calendar: Calendar) -> None:
        self.document, self.folder, self.calendar = document, folder, calendar
        self.seed = abs(seed) if isinstance(seed := document.get("seed"), int) else 0
        self.feeds: dict[str, Feed] = {}
        self.files: set[str | tuple[str, ...]] = set()
        """Both are found by `read`."""
        self.warnings: dict[str, None] = {}

    def read(self, problems: Problems) -> Array:
        """Retail and feed-in for each slot, with NaN where one is not known."""
        self.warnings = {}
        quantities, unknown = _SoFar(self, problems), np.full(self.calendar.slots, np.nan)
        found = (quantities.one(self.document.get(key), _SO_FAR, key) for key in KEYS)
        return np.array([unknown if values is None else values for values in found])

    def look(self) -> list[object]:
        """What changes when a file does."""
        seen: list[object] = []
        for name in self.files:
            with suppress(InputError, OSError):
                for found in find(self.folder, name if isinstance(name, str) else list(name)):
                    status = os.stat(found.path)
                    seen.append((found.path, status.st_mtime_ns, status.st_size, status.st_ino))
        return seen

    def fetch(self, feed: Feed, since: float) -> None:
        """Each page counts as soon as it is read, so a fault in a later one loses nothing.

        A feed that starts with its newest prices is followed only until it goes back before `since`.
        """
        pages, covered, oldest = list[bytes](), 0.0, math.inf
        for page in fetching.pages(feed.url):
            try:
                track = _read_pages([*pages, page], feed.source, self.calendar).tracks[0]
            except InputError as error:
                if pages:  # Some feeds end with an empty page.
                    break
                raise FetchError(str(error).removeprefix("page 1: ")) from None
            feed.pages = pages = [*pages, page]
            before, covered = covered, float(np.maximum(track.end - np.maximum(track.start, since), 0).sum())
            if covered == before and (covered or track.start[0] < oldest < math.inf):
                break
            oldest = track.start[0]


def pause_after(feed: Feed, left: float, terms: Terms) -> float:
    """Seconds until the next fetch, when the known prices run out in `left`.

    It backs off while nothing comes, but tries once more shortly before each window's last call.
    """
    slot = terms.calendar.seconds
    backoff = min(max(slot / 4, _SOONEST), _SOON) * 2 ** min(max(feed.fruitless - 1, 0), 2)
    if (last_chance := left + terms.lead_seconds / 4) <= 0:
        last_chance %= slot * terms.horizon
    return max(min(max(left / 2, backoff), last_chance, _LATEST), _SOONEST)


def seconds_left(prices: Array, terms: Terms, now: float) -> float:
    """Until the first window that lacks a price opens."""
    calendar = terms.calendar
    first = max(int((now - calendar.start) // calendar.seconds) + 1, 0)
    if not (lacking := np.flatnonzero(np.isnan(prices[:, first:]).any(axis=0))).size:
        return math.inf
    return calendar.stamp(terms.window(first + int(lacking[0])).start) - terms.lead_seconds - now


async def apart(work: Callable[[], T]) -> T:
    """In a thread that holds up neither the market nor the agent's exit."""
    future: Future[T] = Future()

    def run() -> None:
        if future.set_running_or_notify_cancel():
            try:
                future.set_result(work())
            except Exception as error:
                future.set_exception(error)

    threading.Thread(target=run, daemon=True).start()
    return await asyncio.wrap_future(future)


async def fetch(sources: Sources, feed: Feed) -> None:
    """A server can drip its headers for longer than any one read waits."""
    try:
        async with asyncio.timeout(2 * fetching.MOST_SECONDS):
            await apart(lambda: sources.fetch(feed, time.time()))
    except TimeoutError:
        raise FetchError(f"it takes more than {fetching.MOST_SECONDS:g} s") from None


class Watch:
    """Reads the sources again whenever one has changed. A fault in one leaves what is known as it was."""

    def __init__(self, sources: Sources, terms: Terms, warn: Callable[[str], None]) -> None:
        self._sources, self._terms, self._warn = sources, terms, warn
        self._said: dict[str, set[str]] = {}

    async def run(self, learn: Callable[[Array], None]) -> None:
        sources, clock = self._sources, asyncio.get_running_loop().time
        await apart(lambda: sources.read(Problems("")))
        looked, read, restless = sources.look(), None, 0
        while True:
            await asyncio.sleep(_LOOK_EVERY if read is not None else _LOOK_EVERY / 4)
            due = [feed for feed in sources.feeds.values() if clock() >= feed.due]
            before, looked = looked, sources.look()
            restless = restless + 1 if looked != before else 0
            if restless % _MOST_LOOKS or (looked == read and not due):
                continue
            waits = [await self._fetch(feed) for feed in due]
            problems, read = Problems(""), looked
            prices = await apart(partial(sources.read, problems))
            if sources.look() == read:  # Or else it may have been read half written.
                learn(prices)
            self._say("", [*problems, *sources.warnings])
            left = seconds_left(prices, self._terms, time.time())
            for feed, wait in zip(due, waits, strict=True):
                feed.due = clock() + max(pause_after(feed, left, self._terms), wait)

    async def _fetch(self, feed: Feed) -> float:
        """Returns the seconds that the server asks us to wait."""
        before, feed.fruitless = feed.pages, feed.fruitless + 1
        try:
            await fetch(self._sources, feed)
        except FetchError as error:
            self._say(feed.url, [f"{fetching.shown(feed.url)}: {error}; it will try again"])
            return min(error.wait, _LONGEST_ASKED)
        self._say(feed.url, [])
        if feed.pages != before:
            feed.fruitless = 0
        return 0.0

    def _say(self, subject: str, lines: list[str]) -> None:
        """Each once, for as long as it holds."""
        for line in lines:
            if line not in self._said.get(subject, ()):
                self._warn(line)
        self._said[subject] = set(lines)
