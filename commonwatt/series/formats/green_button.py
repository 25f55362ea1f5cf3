"""Green Button XML: an Atom feed of the resources of NAESB REQ.21, the Energy Services Provider Interface.

An IntervalBlock holds readings. Atom links tie it to a MeterReading, and that to the ReadingType which
gives their unit, multiplier and direction.
"""

import io
import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from datetime import datetime, timedelta, timezone
from typing import NamedTuple
from xml.etree.ElementTree import Element, ParseError

from defusedxml.ElementTree import iterparse  # type: ignore[import-untyped]

from commonwatt.errors import InputError
from commonwatt.series.formats.sheet import MAX_DEPTH, Declared, Sheet, Tally, check_blocks, too_deep
from commonwatt.series.numbers import Stored
from commonwatt.series.source import Remarks
from commonwatt.series.text import quote
from commonwatt.series.units import Unit
from commonwatt.words import counted

_FLOWS = {1: ("delivered", "forward", "import"), 19: ("received", "reverse", "export"), 4: ("net",)}
_UNITS = {72: Unit("Wh", "energy", 1e-3), 38: Unit("W", "power", 1e-3)}
_OTHER_UNITS = {42: "m3", 61: "VA", 63: "VAr", 71: "VAh", 73: "VArh", 119: "ft3", 128: "gal", 169: "therm"}
_ELECTRICITY = (0, 1, 2)  # commodities: not given, secondary metered, primary metered
_COUNTERS = (1, 2, 3, 9)  # accumulation: bulk quantity, continuous cumulative, cumulative, summation
_ESTIMATED = {7: "edited by hand", 8: "estimated", 9: "interpolated", 15: "normalised for weather"}
_DOUBTFUL = {10: "questionable", 12: "forecast"}
_MAX_ELEMENTS = 10_000_000


@dataclass(frozen=True)
class _Resource:
    element: Element
    entry: Element

    def links(self, *relations: str) -> list[str]:
        links = self.entry.findall("link")
        return [link.get("href", "").rstrip("/") for link in links if link.get("rel") in relations]


class _Channel(NamedTuple):
    """Blocks that agree in all of this are one series."""

    meter: str
    title: str
    flow: int
    uom: int
    commodity: int
    accumulation: int
    seconds: int


def read_green_button(text: str) -> list[Sheet]:
    """A sheet for each channel of each meter. A line is a reading's number in the file."""
    found = _resources(text)
    if not found["IntervalBlock"]:
        raise InputError("is a web page or XML with no Green Button readings; save the data as CSV or xlsx")
    offset = next((_number(each.element, "tzOffset") for each in found["LocalTimeParameters"]), 0)
    zone = timezone(timedelta(minutes=offset // 60 if abs(offset) <= 14 * 3600 else 0))
    owners = {
        link: each
        for each in found["UsagePoint"] + found["MeterReading"]
        for link in each.links("self", "related")
        if "ReadingType" not in link
    }
    types = {link: each.element for each in found["ReadingType"] for link in each.links("self")}
    channels: dict[_Channel, list[tuple[int, list[str]]]] = {}
    qualities: dict[_Channel, Counter[int]] = {}
    tally = Tally()
    for block in found["IntervalBlock"]:
        reading = _owner(block, owners)
        linked = [types[link] for link in (reading or block).links("related") if link in types]
        if not linked and len(found["ReadingType"]) != 1:
            raise InputError(
                "has an IntervalBlock that no link ties to a ReadingType, so its unit is unknown"
            )
        kind = linked[0] if linked else found["ReadingType"][0].element
        channel = _channel(kind, reading and _owner(reading, owners))
        records, quality = channels.setdefault(channel, []), qualities.setdefault(channel, Counter())
        for row, flags in _readings(block.element, kind, zone):
            tally.count(tally.rows + 1, 1, len(row))
            records.append((tally.rows, row))
            quality.update(flags)
    check_blocks(len(channels))
    return [_sheet(channel, records, qualities[channel]) for channel, records in channels.items() if records]


def _resources(text: str) -> dict[str, list[_Resource]]:
    names = ("UsagePoint", "MeterReading", "ReadingType", "IntervalBlock", "LocalTimeParameters")
    found: dict[str, list[_Resource]] = {name: [] for name in names}
    if re.search(r"<(!doctype )?html\b", text[:2000], re.I):
        return found
    path: list[Element] = []
    try:
        events = iterparse(io.StringIO(text.lstrip()), ("start", "end"), forbid_dtd=True)
        for number, (event, element) in enumerate(events):
            if event == "end":
                path.pop()
                continue
            element.tag = element.tag.rpartition("}")[2]
            path.append(element)
            if len(path) > MAX_DEPTH:
                raise too_deep()
            if number > 2 * _MAX_ELEMENTS:
                raise InputError(f"has more than {_MAX_ELEMENTS:,} XML elements, the limit; export less")
            if element.tag in found:
                entry = next((each for each in reversed(path) if each.tag == "entry"), element)
                found[element.tag].append(_Resource(element, entry))
    except ParseError as error:
        raise InputError(f"is a web page or damaged XML ({error}); download it again") from None
    except InputError:
        raise
    except ValueError:  # as defusedxml's refusals are
        raise InputError("declares a DTD or XML entities, which Green Button files never do") from None
    return found


def _owner(resource: _Resource, owners: dict[str, _Resource]) -> _Resource | None:
    """The resource that links to this one, or whose address this one's continues."""
    for link in resource.links("up", "self"):
        for address in (link, *(link.rsplit("/", cut)[0] for cut in (1, 2))):
            if owners.get(address, resource) is not resource:
                return owners[address]
    return None


def _number(element: Element, path: str, default: int = 0) -> int:
    text = (element.findtext(path) or "").strip()
    if text and not re.fullmatch(r"[-+]?[0-9]{1,15}(\.0*)?", text):
        raise InputError(f"<{path}> holds {quote(text)}, which is not a whole number")
    return int(float(text)) if text else default


def _channel(kind: Element, point: _Resource | None) -> _Channel:
    fields = ("flowDirection", "uom", "commodity", "accumulationBehaviour", "intervalLength")
    channel = _Channel("", "", *(_number(kind, field) for field in fields))
    if point is None:
        return channel
    service = _number(point.element, "ServiceCategory/kind")  # 0 is electricity
    return channel._replace(
        meter="".join(point.links("self")),
        title=(point.entry.findtext("title") or "").strip()[:300],
        commodity=-1 if service and not channel.commodity else channel.commodity,
    )


def _readings(block: Element, kind: Element, zone: timezone) -> Iterator[tuple[list[str], set[int]]]:
    """A reading with no period of its own follows the one before, and lasts as long as its type says."""
    power, usual = _number(kind, "powerOfTenMultiplier"), _number(kind, "intervalLength")
    default, end = _number(kind, "defaultQuality"), _number(block, "interval/start")
    for reading in block.iterfind("IntervalReading"):
        start = _number(reading, "timePeriod/start", end)
        end = start + (_number(reading, "timePeriod/duration") or usual)
        if not 0 < start <= end < 2**32:
            raise InputError(f"has a reading from {start} to {end}, which are not seconds since 1970")
        value = (reading.findtext("value") or "").strip()
        if value and not re.fullmatch(r"[-+]?[0-9]{1,30}(\.[0-9]*)?", value):
            raise InputError(f"<value> holds {quote(value)}, which is not a number")
        stamps = [datetime.fromtimestamp(instant, zone).isoformat() for instant in (start, end)]
        flags = {_number(each, "quality") for each in reading.iterfind("ReadingQuality")}
        yield [*stamps, value and Stored(f"{value}e{power}")], flags or {default}


def _sheet(channel: _Channel, records: list[tuple[int, list[str]]], quality: Counter[int]) -> Sheet:
    names = _FLOWS.get(channel.flow, ("value",))
    unit = _UNITS.get(channel.uom) or Unit(_OTHER_UNITS.get(channel.uom, f"unit {channel.uom}"), "other", 1.0)
    if channel.commodity not in _ELECTRICITY:
        unit = Unit(f"{unit.name} of gas, water or heat", "other", 1.0)
    notes, warnings = (
        [
            f"the file marks {counted(quality[n], 'value')} as {word}"
            for n, word in words.items()
            if quality[n]
        ]
        for words in (_ESTIMATED, _DOUBTFUL)
    )
    counter = channel.accumulation in _COUNTERS and unit.measure == "energy"
    rows, lines = Tally().take([(0, ["Start", "End", names[0]]), *records])
    if all(row[0] == row[1] for row in rows[1:]):  # readings at instants
        rows = [row[:1] + row[2:] for row in rows]
    every = f" every {channel.seconds / 60:g} min" if channel.seconds else ""
    title = tuple(filter(None, (channel.title, f"{names[0]} {unit.name}{every}")))
    declared = Declared(unit, channel=names, counter=counter, remarks=Remarks(notes, warnings))
    return Sheet(rows, lines, title=title, declared=declared)
