"""The observer's agent, which writes every message on the broker to the trace."""

import json
import time
from collections.abc import Sequence
from hashlib import sha256
from pathlib import Path

from pydantic_core import from_json

from commonwatt.agents.link import Login
from commonwatt.agents.shell import Agent
from commonwatt.agents.store import StoreError
from commonwatt.protocol import topics
from commonwatt.protocol.crypto.keys import Keys
from commonwatt.protocol.crypto.signing import split
from commonwatt.protocol.flood import Floods
from commonwatt.protocol.machine import Out
from commonwatt.protocol.observer import Observer
from commonwatt.protocol.terms import SFC

_KEPT_OF_MALFORMED = 1000
_OPAQUE = {"bid": b"words", "copy": b"words", "vote": b"words", "share": b"sealed", "opening": b"sealed"}
_OPAQUE |= {"holding": b"digests", "check": b"commitments"}
_HEEDED = ("call", "price", "ask", "award")
"""Enough for the observer to follow the market: decoding the rest would only slow it."""


def trace_line(at: float, sender: str | None, topic: str, payload: bytes) -> bytes:
    """The payload is copied as it came, so that no digit changes. What is not a JSON object becomes a string."""
    head = json.dumps({"v": 1, "time": round(at, 6), "sender": sender, "topic": topic}, separators=(",", ":"))
    try:
        is_object = isinstance(from_json(payload, allow_inf_nan=False), dict)
    except ValueError:
        is_object = False
    if is_object:
        body = payload.replace(b"\n", b" ").replace(b"\r", b" ")
    else:
        body = json.dumps(payload[:_KEPT_OF_MALFORMED].decode(errors="replace")).encode()
    return b'%s,"payload":%s}\n' % (head[:-1].encode(), body)


def _abridged(kind: str | None, payload: bytes) -> bytes:
    """Proofs, masked words and ciphertext tell a reader nothing, and would fill most of a year's trace."""
    plain = split(payload)[0]
    head, field, rest = plain.partition(b'"%s":"' % _OPAQUE[kind]) if kind in _OPAQUE else (plain, b"", b"")
    text, quote, tail = rest.partition(b'"')
    if not quote or b"\\" in text:
        return plain
    size, digest = len(text) * 3 // 4 - text[-2:].count(b"="), sha256(text).hexdigest()[:16].encode()
    return b'%s%s%d bytes, sha256 %s"%s' % (head, field, size, digest, tail)


class Recorder(Agent):
    def __init__(
        self,
        machine: Observer,
        login: Login,
        trace: Path,
        strangers: Sequence[str] = (),
        keys: Keys | None = None,
    ) -> None:
        """`strangers` are RUs that other programs run. What they send past the flood limit is not recorded."""
        super().__init__(machine, login, None, keys=keys)
        self._strangers = Floods(strangers) if strangers else None
        self._prompts = 0
        self._path = trace
        self._file = trace.open("a+b")
        if self._file.tell():
            self._file.seek(-1, 2)
            if self._file.read(1) != b"\n":
                self._file.write(b"\n")  # An earlier recorder was killed in mid-line.

    def deliver(self, topic: str, payload: bytes, now: float) -> list[Out]:
        try:
            kind, sender = topics.parse(topic.removeprefix(self.prefix))
        except topics.Dropped:
            kind, sender = None, None
        if self._strangers and sender:
            self._prompts += sender == SFC
            if self._strangers.overdraws(sender, 1 + len(payload) // 4096, now, self._prompts):
                self.count_dropped("flood")
                return []
        self._write(
            trace_line(
                time.time(), sender, topic, _abridged(kind, payload) if self.machine.terms.signed else payload
            )
        )
        return super().deliver(topic, payload, now) if kind in _HEEDED else []

    def idle(self) -> None:
        self._write(None)

    def _write(self, line: bytes | None) -> None:
        try:
            self._file.write(line) if line else self._file.flush()
        except OSError as error:
            raise StoreError(f"{self._path}: {error.strerror}") from None

    def close(self) -> None:
        super().close()
        try:
            self._file.close()
        except OSError as error:
            raise StoreError(f"{self._path}: {error.strerror}") from None
