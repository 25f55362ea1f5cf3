"""Green Button XML: an Atom feed of the resources of NAESB REQ.21, the Energy Services Provider Interface.

An IntervalBlock holds readings. Atom links tie it to a MeterReading, and that to the ReadingType which
gives their unit, multiplier and direction.
"""

import re
from collections import Counter, defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from datetime import datetime, timedelta, timezone
from typing import NamedTuple
from xml.etree.ElementTree import Element

from commonwatt.errors import InputError
from commonwatt.series.formats.markup import Piece, continuing, text_of, titles
from commonwatt.series.formats.sheet import Declared, NoData, Sheet, Tally, check_blocks
from commonwatt.series.numbers import Stored
from commonwatt.series.source import Remarks
from commonwatt.series.text import quote
from commonwatt.series.units import Unit
from commonwatt.series.zones import DAY
from commonwatt.words import counted

_FLOWS = {1: ("delivered", "forward", "import"), 19: ("received", "reverse", "export"), 4: ("net",)}
_UNITS = {72: Unit("Wh", "energy", 1e-3), 38: Unit("W", "power", 1e-3)}
_OTHER_UNITS = {42: "m3", 61: "VA", 63: "VAr", 71: "VAh", 73: "VArh", 119: "ft3", 128: "gal", 169: "therm"}
_ELECTRICITY = (0, 1, 2, 26)  # commodities: not given; secondary, primary and transmission metered
_COUNTERS = (1, 2, 3, 9)  # accumulation: bulk quantity, continuous cumulative, cumulative, summation
_AVERAGE, _EXTREMES = 2, (8, 9, 16, 17, 23, 24, 25)  # data qualifiers: the greatest, the least, the next ones
_PHASES = {128: "A", 129: "A", 64: "B", 65: "B", 32: "C", 33: "C", 512: "S1", 513: "S1", 528: "S1"}
_PHASES |= {256: "S2", 257: "S2", 272: "S2"}  # Any other code is for the whole service.
_REGISTERS = {"tou": "time of use", "consumptionTier": "tier", "cpp": "critical period"}
_ESTIMATED = {7: "edited by hand", 8: "estimated", 9: "interpolated", 15: "normalised for weather"}
_DOUBTFUL = {10: "questionable", 12: "forecast"}


@dataclass(frozen=True)
class _Resource:
    element: Element
    entry: Element

    def links(self, *relations: str) -> list[str]:
        links = self.entry.findall("link")
        return [link.get("href", "").rstrip("/") for link in links if link.get("rel") in relations]


class _Channel(NamedTuple):
    """What one meter measures."""

    meter: str
    names: tuple[str, ...]
    unit: Unit
    counter: bool
    instants: bool  # the readings have no duration


def read_green_button(root: Element) -> list[Sheet]:
    """A sheet for each channel of each meter. A line is a reading's number in the file.

    A channel whose interval changes is listed once for each interval, so that any of them picks all of it.
    """
    pieces: dict[object, Piece] = {}
    channels: dict[Piece, _Channel] = {}
    qualities: dict[Piece, Counter[int]] = defaultdict(Counter)
    tally, zone = Tally(), _zone(root)
    for block, kind, point in _blocks(root):
        if not (readings := list(_readings(block, kind))):
            continue
        longest = max(end - start for start, end, _, _ in readings)
        channel, parts = _channel(kind, point, longest), _parts(kind)
        seconds = _number(kind, "intervalLength")
        title = (
            text_of(point.entry, "title")[:300] if point else "",
            f"{channel.names[0]} {channel.unit.name}" + f" every {seconds / 60:g} min" * bool(seconds),
            *(f"by {name}" for name in parts),
        )
        piece = pieces.setdefault((channel, title), Piece(channel, seconds, title))
        channels[piece], register = channel, ", ".join(map(" ".join, parts.items()))
        check_blocks(len(pieces))
        for start, end, value, flags in readings:
            tally.count(tally.rows + 1, 1, 4)
            stamps = (datetime.fromtimestamp(t, zone).isoformat() for t in (start, end)[channel.instants :])
            piece.records.append((tally.rows, [*stamps, register, value]))
            piece.spans.append((start, end))
            qualities[piece].update(flags)
    if not pieces:
        raise NoData("is XML with no Green Button readings or ENTSO-E prices; save the data as CSV or xlsx")
    sheets: dict[Piece, Sheet] = {}
    for group in continuing(pieces.values()):
        quality = sum((qualities[piece] for piece in group), Counter[int]())
        sheets |= dict.fromkeys(group, _sheet(channels[group[0]], group, quality))
    return [sheets[piece] for piece in pieces.values()]


def _zone(root: Element) -> timezone:
    offset = next((_number(each, "tzOffset") for each in root.iter("LocalTimeParameters")), 0)
    return timezone(timedelta(minutes=offset // 60 if abs(offset) <= 14 * 3600 else 0))


def _blocks(root: Element) -> Iterator[tuple[Element, Element, _Resource | None]]:
    """Each IntervalBlock, with its ReadingType and its UsagePoint."""
    points, readings, kinds, blocks = (
        _resources(root, tag) for tag in ("UsagePoint", "MeterReading", "ReadingType", "IntervalBlock")
    )
    owners = {
        link: each
        for each in points + readings
        for link in each.links("self", "related")
        if "ReadingType" not in link
    }
    types = {link: each.element for each in kinds for link in each.links("self")}
    for block in blocks:
        reading = _owner(block, owners)
        linked = [types[link] for link in (reading or block).links("related") if link in types]
        if not linked and len(kinds) != 1:
            raise InputError(
                "has an IntervalBlock that no link ties to a ReadingType, so its unit is unknown"
            )
        yield block.element, linked[0] if linked else kinds[0].element, reading and _owner(reading, owners)


def _resources(root: Element, tag: str) -> list[_Resource]:
    entries = {element: entry for entry in root.iter("entry") for element in entry.iter(tag)}
    return [_Resource(element, entries.get(element, element)) for element in root.iter(tag)]


def _owner(resource: _Resource, owners: dict[str, _Resource]) -> _Resource | None:
    """The resource that links to this one, or whose address this one's continues."""
    for link in resource.links("up", "self"):
        for address in (link, *(link.rsplit("/", cut)[0] for cut in (1, 2))):
            if owners.get(address, resource) is not resource:
                return owners[address]
    return None


def _number(element: Element, path: str, default: int = 0) -> int:
    """A time may have a fraction of a second."""
    text, fraction = text_of(element, path), "[0-9]" if path.endswith(("start", "duration")) else "0"
    if text and not re.fullmatch(rf"[-+]?[0-9]{{1,15}}(\.{fraction}*)?", text):
        raise InputError(f"<{path}> holds {quote(text)}, which is not a whole number")
    return round(float(text)) if text else default


def _channel(kind: Element, point: _Resource | None, seconds: int) -> _Channel:
    uom, qualifier, commodity = (_number(kind, field) for field in ("uom", "dataQualifier", "commodity"))
    unit = _UNITS.get(uom) or Unit(_OTHER_UNITS.get(uom, f"unit {uom}"), "other", 1.0)
    if commodity not in _ELECTRICITY or (
        point and not commodity and _number(point.element, "ServiceCategory/kind")
    ):
        unit = Unit(f"{unit.name} of gas, water or heat", "other", 1.0)
    elif qualifier in _EXTREMES or (unit.measure == "power" and seconds > DAY and qualifier != _AVERAGE):
        unit = Unit(f"{unit.name} at the peak or trough of each period", "other", 1.0)
    return _Channel(
        "".join(point.links("self")) if point else "",
        _FLOWS.get(_number(kind, "flowDirection"), ("value",)),
        unit,
        _number(kind, "accumulationBehaviour") in _COUNTERS and unit.measure == "energy",
        not seconds,
    )


def _parts(kind: Element) -> dict[str, str]:
    """Which part of the meter's whole these readings are, if only a part."""
    parts = {name: str(_number(kind, field) or "") for field, name in _REGISTERS.items()}
    return {
        name: part for name, part in {"phase": _PHASES.get(_number(kind, "phase")), **parts}.items() if part
    }


def _readings(block: Element, kind: Element) -> Iterator[tuple[int, int, str, set[int]]]:
    """A reading with no period of its own follows the one before, and lasts as long as its type says."""
    power, usual = _number(kind, "powerOfTenMultiplier"), _number(kind, "intervalLength")
    default, end = _number(kind, "defaultQuality"), _number(block, "interval/start")
    for reading in block.iterfind("IntervalReading"):
        start = _number(reading, "timePeriod/start", end)
        end = start + (_number(reading, "timePeriod/duration") or usual)
        if not 0 < start <= end < 2**32:
            raise InputError(f"has a reading from {start} to {end}, which are not seconds since 1970")
        value = text_of(reading, "value")
        if value and not re.fullmatch(r"[-+]?[0-9]{1,30}(\.[0-9]*)?", value):
            raise InputError(f"<value> holds {quote(value)}, which is not a number")
        flags = {_number(each, "quality") for each in reading.iterfind("ReadingQuality")}
        yield start, end, value and Stored(f"{value}e{power}"), flags or {default}


def _sheet(channel: _Channel, group: list[Piece], quality: Counter[int]) -> Sheet:
    notes, warnings = (
        [
            f"the file marks {counted(quality[n], 'value')} as {word}"
            for n, word in words.items()
            if quality[n]
        ]
        for words in (_ESTIMATED, _DOUBTFUL)
    )
    names = ["Start", *["End"] * (not channel.instants), "Register", channel.names[0]]
    records = [(0, names), *sorted(record for piece in group for record in piece.records)]
    declared = Declared(
        channel.unit,
        channel=channel.names,
        counter=channel.counter or None,
        parts="Register",
        remarks=Remarks(notes, warnings),
    )
    return Sheet(*Tally().take(records), title=titles(group), declared=declared)
