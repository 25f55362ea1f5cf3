"""One window's messages for the page, a few megabytes at a time."""

from typing import Any, BinaryIO

from commonwatt.hosting.narration import Narrator
from commonwatt.protocol import messages as m
from commonwatt.protocol import topics
from commonwatt.protocol.units import to_cents
from commonwatt.runs.folder import Manifest
from commonwatt.runs.trace.index import Window
from commonwatt.runs.trace.reader import Entry, parse_line
from commonwatt.runs.trace.trouble import Watcher

PAGE = 3 * 2**20
"""Bytes of trace. A page holds the lines that start in it, so that pages stay put while the trace grows."""
_DAMAGED = {
    "kind": "",
    "sender": None,
    "topic": "",
    "payload": "",
    "text": "This line of the trace is damaged.",
    "trouble": ["damaged", "It was skipped.", []],
}
_NARROWED = {
    kind for kind, model in topics.MODELS.items() if {"only", "reminder"} & model.model_fields.keys()
}

Json = dict[str, Any]


class Search:
    """The rounds of a whole window, and what each taught the SFC. A blind window has one, and an outcome."""

    def __init__(self, manifest: Manifest, window: Window) -> None:
        self._calendar, self._window = manifest.terms.calendar, window
        self._lines = 0
        self.rounds: list[Json] = []
        self.tried: list[Json] = []
        self.outcomes: dict[int, tuple[int, m.Outcome]] = {}
        """Each with its place in the trace, by its first slot."""
        self.awarded: int | None = None

    def update(self, file: BinaryIO) -> None:
        for at in self._window.search[self._lines :]:
            file.seek(at)
            if entry := parse_line(file.readline()):
                self._note(entry.message(), at)
        self._lines = len(self._window.search)

    def _note(self, message: m.Message | None, at: int) -> None:
        last = self.rounds[-1] if self.rounds else {}
        match message:
            case m.Price() if not message.retry and last.get("round") != message.round:
                self.rounds.append({"round": message.round, "at": at, "end": at})
            case m.Search():
                if last.get("round") == message.round and last["end"] == last["at"]:
                    last["end"] = at
                self.tried += [self._tried(tried, message.round, at) for tried in message.slots]
            case m.Ask() if not last:
                self.rounds.append({"round": 0, "at": at, "end": at})
            case m.Outcome() if (first := self._calendar.index(message.slots[0])) is not None:
                # A trustee that steers sends a false one first.
                known = self.outcomes.get(first)
                if first >= self._window.first and not (known and known[1].prices == message.prices):
                    self.outcomes[first], last["end"] = (at, message), at
            case m.Award() if self.awarded is None:
                if message.slots[-1] == self._calendar.stamp(self._window.last):
                    self.awarded = at

    def _tried(self, tried: m.Tried, round: int, at: int) -> Json:
        points = zip(map(to_cents, tried.prices), tried.supply_kwh, tried.costs, strict=False)
        return {
            "at": at,
            "round": round,
            "slot": self._calendar.index(tried.slot),
            "demand": tried.demand_kwh,
            "points": list(points),
            "restated": tried.restated,
            "best": [None if tried.best_price is None else to_cents(tried.best_price), tried.best_cost],
        }


class Page:
    def __init__(self, manifest: Manifest, window: Window, number: int) -> None:
        self.number, self._window, self._prefix = number, window, topics.prefix(manifest.terms.community)
        self._narrator = Narrator(manifest.terms, manifest.names, brief=True)
        self._watcher = Watcher(manifest, window.first)
        self._read = window.start + number * PAGE
        self._end = self._read + PAGE
        self._aligned = number == 0
        self.rows: list[Json] = []

    def update(self, file: BinaryIO) -> None:
        if not self._aligned:
            file.seek(self._read - 1)
            self._read, self._aligned = self._read - 1 + len(file.readline()), True
        file.seek(self._read)
        end = min(self._end, self._window.end)
        while self._read < end and (line := file.readline()):
            if entry := parse_line(line):
                self.rows.append(self._row(entry))
            elif line.strip():
                self.rows.append({"at": self._read, **_DAMAGED})
            self._read += len(line)

    def _row(self, entry: Entry) -> Json:
        message = entry.message()
        row: Json = {
            "at": self._read,
            "time": entry.time,
            "sender": entry.sender,
            "kind": entry.kind,
            "topic": entry.path,
            "text": self._narrator.say(message),
            # As text, because a masked offer has more digits than a JavaScript number holds.
            "payload": entry.text,
        }
        if not entry.topic.startswith(self._prefix):
            row["whole"] = entry.topic
        if entry.kind in _NARROWED and (only := getattr(getattr(message, "reminder", message), "only", None)):
            row["only"] = only
        if isinstance(message, m.Share):
            row["attempt"], row["step"] = f"{message.slot}/{message.month}/{message.attempt}", message.step
            row |= {"bills": message.month} if message.month else {}
        elif (isinstance(message, m.Checked) and message.passed) or (
            isinstance(message, m.Opening) and message.step is not None
        ):
            row[entry.kind] = f"{message.slot}/{message.month}/{message.attempt}/{message.step}"
        if trouble := self._watcher.see(entry.sender, message):
            row["trouble"] = trouble
        return row


class WindowMessages:
    """Reads each byte once, however often a live page asks."""

    def __init__(self, manifest: Manifest, window: Window) -> None:
        self._manifest, self.window = manifest, window
        self.search = Search(manifest, window)
        self._page: Page | None = None

    def read(self, file: BinaryIO, number: int | None, skip: int = 0) -> Json:
        """A page, less its first `skip` rows. By default the page with the award, or else the last."""
        window, search = self.window, self.search
        search.update(file)
        pages = max(window.end - window.start - 1, 0) // PAGE + 1
        if number is None:
            number = pages if search.awarded is None else (search.awarded - window.start) // PAGE
        number = min(number, pages - 1)
        if self._page is None or self._page.number != number:
            self._page = Page(self._manifest, window, number)
        self._page.update(file)
        return {
            "first": window.first,
            "last": window.last,
            "start": window.start,
            "page": number,
            "pages": pages,
            "page_bytes": PAGE,
            "rows": self._page.rows[skip:],
            "rounds": list(search.rounds),
            "searches": list(search.tried),
            "awarded": search.awarded,
        }
