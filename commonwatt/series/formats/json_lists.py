"""JSON: lists of records or of pairs, lists side by side, and objects whose keys are stamps."""

import json
import re
from collections.abc import Iterable, Iterator, Sized
from dataclasses import dataclass, replace
from itertools import islice
from typing import TypeAlias

from commonwatt.errors import InputError
from commonwatt.series.cells import Cell, classify, is_stamp
from commonwatt.series.formats.sheet import (
    MAX_COLUMNS,
    MAX_DEPTH,
    MAX_ITEMS,
    MAX_ROWS,
    Declared,
    NoData,
    Sheet,
    Tally,
    check_blocks,
    too_deep,
    too_long,
    trimmed,
)
from commonwatt.series.numbers import Stored
from commonwatt.series.units import Unit, exact_unit, is_unit_heading, named_unit
from commonwatt.series.weeks import days_in

Value: TypeAlias = "str | bool | list[Value] | dict[str, Value] | None"
Record = dict[str, str]
_LONG_LIST = re.compile(r"[\[{][^\[\]{}]{1000000,}+")
_BETWEEN_ROWS = re.compile(r"[\]}][\s,]*+[\[{]")


@dataclass(frozen=True)
class _Place:
    """Where a list is, and what the objects around it say, the nearest first."""

    path: tuple[str, ...] = ()
    fields: tuple[tuple[str, str], ...] = ()
    labels: tuple[str, ...] = ()  # the text in the nearest object
    names: tuple[str, ...] = ()  # of the columns, if a list beside this one gives them


_Found = Iterator[tuple[_Place, Iterable[Record]]]


def is_json(text: str) -> bool:
    return bool(re.match(r'\s*+(\{\s*+["}]|\[\s*+([\[{\]"]|null|NaN|[-+\d.eE]++\s*+,))', text))


def read_json(text: str) -> list[Sheet]:
    """A sheet for each series in the file. A line is an item's number in its list."""
    sheets: list[Sheet] = []
    tally = Tally()
    for place, records in _series(_parse(text), _Place()):
        rows = _rows(records, tally)
        about = tuple(f"{key.rpartition('.')[2]}: {value}"[:300] for key, value in place.fields)
        title = tuple(
            filter(None, (".".join(key for key in place.path if not key.isdigit())[:300], *place.labels))
        )
        declared = Declared(about=about, units=_units(place))
        sheets.append(Sheet(rows, list(range(len(rows))), title=title, declared=declared))
        check_blocks(len(sheets))
    if not sheets:
        raise NoData("is JSON with no list of stamps and values; save the data as CSV")
    return sheets


def _rows(records: Iterable[Record], tally: Tally) -> list[list[str]]:
    """The names, and then a row for each record."""
    names: Record = {}
    rows = []
    for line, record in enumerate(records, 1):
        names |= record
        tally.count(line, 1, len(names))
        rows.append(trimmed([record.get(name, "") for name in names]))
    return [trimmed(list(names)), *rows]


def _units(place: _Place) -> tuple[tuple[str, Unit], ...]:
    """Fields that are named as units, and then others that hold one."""
    named = [(key, named_unit(v)) for key, v in place.fields if v and is_unit_heading(key.rpartition(".")[2])]
    held = [(key, exact_unit(text)) for key, text in place.fields if len(text) > 1 or is_unit_heading(key)]
    return (
        *named,
        *((key, unit) for key, unit in held if unit and unit.measure != "other" and not unit.loose),
    )


def _parse(text: str) -> Value:
    """One value, or one on each line. Its marks are counted first, since parsed it takes 20 times its size."""
    if sum(map(text.count, (",", '":', "[", "{"))) > MAX_ITEMS:
        raise InputError(f"has more than {MAX_ITEMS:,} JSON keys and values, the limit; export less")
    longest = max((text.count(",", *each.span()) for each in _LONG_LIST.finditer(text)), default=0)
    if longest >= MAX_ROWS or next(islice(_BETWEEN_ROWS.finditer(text), MAX_ROWS, None), None):
        raise too_long()
    decoder = json.JSONDecoder(parse_int=Stored, parse_float=Stored, parse_constant=str)
    values: list[Value] = []
    end, visible = 0, re.compile(r"\S")
    try:
        while start := visible.search(text, end):
            value, end = decoder.raw_decode(text, start.start())
            values.append(value)
            _check_length(values)
    except json.JSONDecodeError as error:
        raise InputError(f"line {error.lineno}, column {error.colno}: not valid JSON ({error.msg})") from None
    except RecursionError:
        raise too_deep() from None
    return values[0] if len(values) == 1 else values


def _series(value: Value, place: _Place) -> _Found:
    if len(place.path) > MAX_DEPTH:
        raise too_deep()
    if isinstance(value, list):
        yield from _in_list(value, place)
    elif isinstance(value, dict) and value and all(map(is_stamp, islice(value, 3))):
        _check_length(value)
        yield place, ({"time": stamp} | _record(item, place) for stamp, item in value.items())
    elif isinstance(value, dict):
        yield from _in_object(value, place)


def _in_list(items: list[Value], place: _Place) -> _Found:
    _check_length(items)
    if not items:
        return
    if isinstance(items[0], list) and all(classify(_cell(c) or "0") is Cell.TEXT for c in items[0]):
        place, items = replace(place, names=tuple(map(_cell, items[0]))), items[1:]
    inner = (
        found
        for number, item in enumerate(items, 1)
        if _holds_list(item)
        for found in _series(item, replace(place, path=(*place.path, str(number))))
    )
    if first := next(inner, None):
        yield first
        yield from inner
    elif items:
        top, bottom = _record(items[0], place), _record(items[-1], place)
        stamped = any(map(is_stamp, top.values()))
        if not place.path or (stamped and (len(top) > 1 or len(bottom) > 1 or _holds(items, dict))):
            yield place, (_record(item, place) for item in items)


def _in_object(fields: dict[str, Value], place: _Place) -> _Found:
    _check_length(fields)
    lists = {key: v for key, v in fields.items() if isinstance(v, list) and v and not _holds(v, list, dict)}
    names = next((v for key, v in lists.items() if key.lower() in ("columns", "fields", "header")), [])
    said = [
        (key, text)
        for name, item in islice(fields.items(), 50)
        if not isinstance(item, dict) or len(item) <= 50
        for key, text in _flat(item, name, len(place.path))
    ]
    labels = (v[:300] for v in islice(fields.values(), 50) if type(v) is str and not is_stamp(v))
    place = _Place(place.path, (*said, *place.fields)[:200], tuple(labels), tuple(map(_cell, names)))
    stamps = next((v for v in lists.values() if is_stamp(_cell(v[0]))), [])
    if len(columns := {key: v for key, v in lists.items() if len(v) == len(stamps)}) > 1:
        _check_length(stamps)
        rows = zip(*columns.values(), strict=True)
        yield place, (dict(zip(columns, map(_cell, row), strict=True)) for row in rows)
    for key, item in fields.items():
        if key not in lists:
            yield from _series(item, replace(place, path=(*place.path, key)))


def _check_length(items: Sized) -> None:
    if len(items) > MAX_ROWS:
        raise too_long()


def _holds(items: list[Value], *kinds: type) -> bool:
    return any(isinstance(item, kinds) for item in items)


def _holds_list(item: Value) -> bool:
    """Could this item be more than one row?"""
    if isinstance(item, dict):
        return _holds(list(item.values()), list, dict)
    return isinstance(item, list) and _holds(item, list, dict)


def _record(item: Value, place: _Place) -> Record:
    if isinstance(item, list | dict) and len(item) > MAX_COLUMNS:
        raise InputError(f"has a row of more than {MAX_COLUMNS:,} values, the limit; save the data as CSV")
    name = next((key for key in reversed(place.path) if not key.isdigit()), "value")
    if not isinstance(item, list):
        return dict(_flat(item, "" if isinstance(item, dict) else name, len(place.path)))
    names = list(place.names)
    if len(names) != len(item):
        names = [f"{name} {n}" if len(item) > 2 else name for n in range(1, len(item) + 1)]
        stamp = next((n for n, cell in enumerate(item) if is_stamp(_cell(cell))), None)
        if stamp is not None:
            names[stamp] = "time"
    return dict(zip(names, map(_cell, item), strict=True))


def _flat(item: Value, name: str, depth: int) -> Iterator[tuple[str, str]]:
    if depth > MAX_DEPTH:
        raise too_deep()
    if isinstance(item, dict):
        for key, inner in item.items():
            yield from _flat(inner, f"{name}.{key}"[-300:] if name else key, depth + 1)
    elif not isinstance(item, list):
        yield name, _cell(item)
    elif item and all(isinstance(day, str) and days_in(day) for day in item[:8]):
        yield name, ", ".join(map(_cell, item[:8]))


def _cell(item: Value) -> str:
    if isinstance(item, Stored):
        return item
    return "" if item is None or isinstance(item, list | dict) else str(item).strip()
