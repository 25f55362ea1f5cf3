"""A trace as lines for a terminal."""

from collections.abc import Iterable, Iterator
from operator import itemgetter

from commonwatt.errors import RunError
from commonwatt.hosting.narration import THE_THREE, Narrator
from commonwatt.protocol.messages import Result, Share
from commonwatt.runs.folder import Manifest
from commonwatt.runs.trace.reader import Entry
from commonwatt.runs.trace.trouble import Watcher

_SAID_ALREADY = {
    *("malformed", "retry", "refused", "gone", "away", "degraded", "left out", "missing"),
    *("reminder", "stalled", "range check", "check failed"),
}
_END_AN_EXCHANGE = {"stall", "outcome"}
_LONGEST_HELD = 1.0
"""Seconds."""


def conversation(entries: Iterable[Entry], manifest: Manifest, party: str) -> Iterator[str]:
    """What `party` sent or received, each with the seconds since the trace began.

    The shares of a blind search, which only their readers can open, make one line. What comes among them follows it.
    """
    narrator, watcher = Narrator(manifest.terms, manifest.names), Watcher(manifest, 0)
    width = min(max(len(THE_THREE) if manifest.terms.blind else 8, *map(len, manifest.names.values())), 24)
    began = None
    shares: dict[object, list[tuple[float, Share]]] = {}
    last_share = 0.0
    held: list[tuple[float, str, str, str]] = []

    def line(seconds: float, sender: str, readers: str, text: str) -> str:
        return f"{seconds:8.3f}  {sender:>{width}} -> {readers:<9}  {text}"

    def release() -> Iterator[str]:
        for its in shares.values():
            (seconds, first), text = its[0], narrator.exchange([share for _, share in its])
            held.append((seconds, THE_THREE, THE_THREE, text + "  [new attempt]" * bool(first.attempt)))
        yield from (line(*each) for each in sorted(held, key=itemgetter(0)))
        shares.clear()
        held.clear()

    try:
        for entry in entries:
            began = entry.time if began is None else began
            seconds, message = entry.time - began, entry.message()
            trouble = watcher.see(entry.sender, message)
            if isinstance(message, Result) and message.slots:
                last = manifest.terms.calendar.index(message.slots[-1].slot)
                watcher = watcher if last is None else Watcher(manifest, last + 1)
            if not entry.seen_by(party, manifest):
                continue
            if isinstance(message, Share):
                shares.setdefault((message.slot, message.month, message.attempt), []).append(
                    (seconds, message)
                )
                last_share = seconds
                continue
            remark = f"  [{trouble.label}]" if trouble and trouble.label not in _SAID_ALREADY else ""
            route = narrator.name(entry.sender), narrator.readers(entry.path)
            held.append((seconds, *route, narrator.say(message) + remark))
            if not shares or entry.kind in _END_AN_EXCHANGE or seconds > last_share + _LONGEST_HELD:
                yield from release()
    except RunError:  # A run that was followed has died, and its last words say where.
        yield from release()
        raise
    yield from release()
