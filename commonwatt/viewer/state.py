"""Everything that the page may know of a run folder. No file is passed on, and no party's secrets are read."""

import os
import time
from pathlib import Path

from commonwatt.broker.access import table
from commonwatt.errors import InputError
from commonwatt.money import Money
from commonwatt.protocol import topics
from commonwatt.protocol.units import to_cents
from commonwatt.runs.folder import RunFolder
from commonwatt.runs.summary import Summary, read_summary
from commonwatt.runs.tables import Row, read_table
from commonwatt.runs.trace.following import QUIET, longest_silence
from commonwatt.runs.trace.index import TraceIndex
from commonwatt.runs.trace.reader import open_trace
from commonwatt.viewer import results
from commonwatt.viewer.blind import BlindSearches, Opened
from commonwatt.viewer.messages import Json, WindowMessages


class RunState:
    def __init__(self, run: RunFolder, home_bytes: int) -> None:
        """`home_bytes` limits what is read of the homes' folders, for the curve that a blind market hides."""
        self.run, self.manifest = run, run.manifest
        self._terms = terms = run.manifest.terms
        self.index = TraceIndex(terms.calendar, terms.horizon)
        self.finished = False
        self._trace: os.stat_result | None = None
        self._messages: WindowMessages | None = None
        self._blind = BlindSearches(run, terms.blind, home_bytes) if terms.blind else None
        self._opened: dict[int, list[Opened]] = {}
        self._summary: Summary | None = None
        self._slots: list[Row] = []
        self._rus: list[Row] = []
        self._problems: list[str] = []

    @property
    def stale(self) -> bool:
        """Whether what was read has since been replaced or taken back, so that reading must begin anew."""
        if self.finished and not self.run.summary.exists():
            return True
        try:
            now = self.run.trace.stat()
        except OSError:
            return self._trace is not None
        was = self._trace
        return was is not None and (now.st_ino != was.st_ino or now.st_size < was.st_size)

    def update(self, most: int, summary: Summary | None = None) -> None:
        """Read up to `most` new bytes of the trace. `summary` stands in for a summary.json not yet written."""
        ended = summary is not None or self.run.summary.exists()
        if self.run.trace.exists():
            with open_trace(self.run) as file:
                self._trace = os.fstat(file.fileno())
                self.index.update(file, self._trace.st_size, most, ended)
        if ended and not self.finished and not self.index.unread:
            self.finished = True
            self._read_files(summary)

    def _read_files(self, summary: Summary | None) -> None:
        """One damaged file should not hide the rest."""
        run, slots = self.run, self._terms.calendar.slots
        self._rus = self._table(run.rus, results.RU_COLUMNS, len(self.manifest.names))
        if len(self.index.settled) < slots:
            self._slots = self._table(run.slots, results.SLOT_COLUMNS, slots)
        try:
            self._summary = summary or read_summary(run.summary)
        except InputError as error:
            self._note(error, run.summary, "The totals come from the trace.")

    def _table(self, path: Path, columns: tuple[str, ...], rows: int) -> list[Row]:
        try:
            return read_table(path, columns, rows)
        except InputError as error:
            self._note(error, path, "The page goes without it.")
            return []

    def _note(self, error: InputError, path: Path, outcome: str) -> None:
        self._problems.append(f"{str(error).replace(str(path), path.name)}. {outcome}")

    @property
    def phase(self) -> str:
        if self.index.unread:
            return "reading"
        if self.finished or self.index.closed:
            return "finished" if self.finished else "closed"
        if self._trace is None or not self._trace.st_size:
            return "enrolled"
        quiet = time.time() - self._trace.st_mtime
        return "stopped" if quiet > longest_silence(self._terms) else "quiet" if quiet > QUIET else "live"

    def setting(self) -> Json:
        """What never changes. The scenario's path stays out, as reports are passed on."""
        manifest, terms, money = self.manifest, self._terms, Money(self._terms.currency)
        roles = {*terms.hubs, "ru"}
        return {
            "name": manifest.name,
            "prefix": topics.prefix(terms.community),
            "calendar": terms.calendar.model_dump(),
            "offers": terms.offers,
            "search": manifest.sfc.search,
            "agreed": terms.price if terms.agreement.sets_price else None,
            "fee": terms.fee,
            "lossy": bool(manifest.faults and manifest.faults.loss),
            "battery": manifest.sfc.battery is not None,
            "names": list(manifest.names.items()),
            "groups": list(manifest.sfc.groups.items()),
            "readers": {
                kind: [r for r in readers if r in roles] for kind, (_, readers) in table(terms.offers).items()
            },
            "addressed": sorted(topics.PER_READER & table(terms.offers).keys()),
            "hubs": terms.hubs,
            "min_sellers": terms.blind and terms.blind.min_sellers,
            "money": {
                "prefix": money.prefix,
                "unit": money.unit,
                "decimals": money.decimals,
                "cents": money.cents,
            },
        }

    def progress(self, known: int = 0) -> Json:
        """What changes, for a page that has the first `known` slots already."""
        index, rus = self.index, len(self.manifest.names)
        settled = len(self._slots) or max(index.settled, default=-1) + 1
        slots = range(0 if self.finished else min(known, settled), settled)
        begun = [window for window in index.windows[-2:] if window.end > window.start]
        return {
            "phase": self.phase,
            "notices": self._notices(),
            "traced": self._trace is not None,
            "latest": begun[-1].first if begun else 0,
            "headline": results.headline(self._summary) if self._summary else results.headline_so_far(index),
            "rus": self._rus,
            "from": slots.start,
            "slots": results.slot_columns(index, self._slots, slots, rus),
            "incidents": results.incidents(index, self._slots, rus),
        }

    def _notices(self) -> list[str]:
        index, notices = self.index, list(self._problems)
        if index.cut and self.phase not in ("live", "reading"):
            line = f"{index.lines + 1:,}"
            notices.append(f"The trace is cut off in the middle of line {line}. All before the cut is shown.")
        lacking = self._terms.calendar.slots - len(index.settled)
        if self.finished and self._trace and lacking:
            notices.append(f"The trace lacks the settlement of {lacking:,} of the run's slots.")
        return notices

    def messages(self, slot: int, page: int | None = None, skip: int = 0) -> Json | None:
        """A page of the messages that led to a slot's settlement. None if the trace has none."""
        window = self.index.window(slot)
        if window is None or window.start == window.end:
            return None
        if self._messages is None or self._messages.window is not window:
            self._messages, self._opened = WindowMessages(self.manifest, window), {}
        with open_trace(self.run) as file:
            found = self._messages.read(file, page, skip)
        tariffs = map(self.index.tariff.get, range(window.first, window.last + 1))
        found["retail"] = [to_cents(tariff[0]) if tariff else None for tariff in tariffs]
        if self._blind:
            for first, (at, outcome) in self._messages.search.outcomes.items():
                if first not in self._opened:
                    self._opened[first] = self._blind.opened(at, outcome, first, self.index.tariff)
            found["opened"] = [opened for slots in self._opened.values() for opened in slots]
        return found
