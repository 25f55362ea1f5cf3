"""The lines of trace.jsonl."""

import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

from pydantic_core import from_json, to_json

from commonwatt.broker.access import may_read
from commonwatt.errors import InputError
from commonwatt.protocol import topics
from commonwatt.protocol.messages import Message
from commonwatt.simulation.run_folder import Manifest, RunFolder


@dataclass(frozen=True)
class Entry:
    time: float
    sender: str | None
    topic: str
    payload: Any
    """A JSON object, or a string where the message was not one."""
    line: bytes

    @property
    def path(self) -> str:
        """The topic below the community's prefix."""
        return self.topic.split("/", 2)[-1]

    @property
    def kind(self) -> str:
        return self.path.partition("/")[0]

    def message(self) -> Message | None:
        """None if no party would have accepted it."""
        try:
            return topics.decode(topics.parse(self.path)[0], to_json(self.payload))
        except topics.Dropped:
            return None

    def seen_by(self, party: str, manifest: Manifest) -> bool:
        """Whether a party, or `broker`, sent this message or was allowed to receive it."""
        return party in ("broker", self.sender) or may_read(manifest.roles[party], party, self.path)


def parse_line(line: bytes) -> Entry | None:
    """None if the line is damaged, as it is where a recorder was killed in the middle of it."""
    try:
        row = from_json(line, allow_inf_nan=False)
        version, entry = (
            row["v"],
            Entry(float(row["time"]), row["sender"], row["topic"], row["payload"], line),
        )
    except (ValueError, KeyError, TypeError, OverflowError):
        return None
    if version != 1:
        raise InputError("the trace was written by a later version of Commonwatt; upgrade to read it")
    return entry if isinstance(entry.topic, str) and isinstance(entry.sender, str | None) else None


def entries(run: RunFolder, on_damage: Callable[[str], None], follow: bool = False) -> Iterator[Entry]:
    """Every message in order. With `follow`, wait for more until the run has finished."""
    while follow and not run.trace.exists() and not run.summary.exists():
        time.sleep(0.1)
    if not run.trace.is_file():
        raise InputError(f"{run.path}: has no trace.jsonl; it was run with --no-trace, or has not begun")
    with run.trace.open("rb") as file:
        number, line, live = 0, b"", follow
        while True:
            line += file.readline()
            if live and not line.endswith(b"\n"):
                live = not run.summary.exists()
                time.sleep(0.1 if live else 0)
                continue
            if not line:
                return
            number += 1
            if entry := parse_line(line.strip()):
                yield entry
            elif not line.endswith(b"\n"):
                on_damage(f"{run.trace}: cut off in the middle of line {number}; all before it was read")
            elif line.strip():
                on_damage(f"{run.trace}: line {number} is damaged, and was skipped")
            line = b""
