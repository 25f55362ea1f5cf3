"""From a meter's message to a number. Whatever is not plainly one is no reading."""

import json
import math
import re
from typing import Any

_MOST_BYTES = 2**18
_NUMBER = re.compile(r'\s*("?)([+-]?(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?)\1\s*')
_ONLINE = {"online", "true", "1", "2", "on"}
"""2 is AhoyDTU's word for an inverter that is producing."""
_ABSENT = object()


def number_in(payload: bytes, field: str | None) -> float | None:
    """NaN if the message says that there is no value. None if it is about something else.

    Some devices send only the fields that have changed, so a JSON message without this one says nothing of it.
    """
    text = payload.decode("utf-8-sig", errors="replace") if len(payload) <= _MOST_BYTES else ""
    if field is None:
        return _number(text)
    if not isinstance(document := _parsed(text), dict | list):
        return math.nan
    found = _at(document, field)
    if found is _ABSENT:
        return None
    return sum(map(_number, found)) if isinstance(found, list) and found else _number(found)


def says_online(payload: bytes) -> bool:
    text = payload[:1000].decode(errors="replace")
    if isinstance(document := _parsed(text), dict):
        text = str(document.get("state"))
    return text.strip().lower() in _ONLINE


def _parsed(text: str) -> Any:
    try:
        return json.loads(text, parse_int=float)
    except (ValueError, RecursionError):
        return None


def _at(document: Any, path: str) -> Any:
    """A name may hold dots itself, as an OBIS code does. A number picks from a list, counting from 0."""
    if isinstance(document, list):
        document = {str(place): each for place, each in enumerate(document)}
    if not isinstance(document, dict):
        return None if document is None else _ABSENT
    if path in document:
        return document[path]
    for dot in re.finditer(r"\.", path):
        if (name := path[: dot.start()]) in document:
            return _at(document[name], path[dot.end() :])
    return _ABSENT


def _number(value: object) -> float:
    if isinstance(value, str) and len(value) < 100 and (match := _NUMBER.fullmatch(value)):
        value = float(match[2])
    return value if isinstance(value, float) and math.isfinite(value) else math.nan
