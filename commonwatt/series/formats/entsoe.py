"""Prices from the ENTSO-E Transparency Platform: the Publication_MarketDocument of IEC 62325-451-3.

A TimeSeries holds Periods, and a Period holds numbered Points. With curve type A03, a Point that would repeat
the one before is left out.
"""

import re
from collections.abc import Iterator
from datetime import UTC, datetime
from xml.etree.ElementTree import Element

from commonwatt.errors import InputError
from commonwatt.series.formats.markup import Piece, continuing, text_of, titles
from commonwatt.series.formats.sheet import Declared, NoData, Sheet, Tally, check_blocks
from commonwatt.series.numbers import Stored
from commonwatt.series.stamps import YEARS
from commonwatt.series.text import quote
from commonwatt.series.units import Unit

_NAMES = {
    "in_Domain.mRID": "area",
    "contract_MarketAgreement.type": "contract",
    "classificationSequence_AttributeInstanceComponent.position": "sequence",
}


def is_entsoe(root: Element) -> bool:
    return root.tag.endswith("_MarketDocument")


def read_entsoe(root: Element) -> list[Sheet]:
    """A sheet for each area and auction. A line is a price's number in the file, with those left out."""
    pieces: dict[object, Piece] = {}
    units: dict[Piece, Unit] = {}
    tally = Tally()
    for series in root.iterfind("TimeSeries"):
        if series.find("Period/Point/price.amount") is None:
            continue
        unit, holds = _unit(series), text_of(series, "curveType") == "A03"
        names = tuple(f"{name} {text[:40]}" for tag, name in _NAMES.items() if (text := text_of(series, tag)))
        for period in series.iterfind("Period"):
            seconds = _resolution(period)
            title = (*names, f"{unit.name} every {seconds / 60:g} min")
            piece = pieces.setdefault(title, Piece((names, unit), seconds, title))
            units[piece] = unit
            check_blocks(len(pieces))
            for line, start, price in _prices(period, seconds, holds, tally):
                stamps = (datetime.fromtimestamp(start + n, UTC).isoformat() for n in (0, seconds))
                piece.records.append((line, [*stamps, price]))
                piece.spans.append((start, start + seconds))
    if not pieces:
        reason = text_of(root, "Reason/text")
        raise NoData("is an ENTSO-E document with no prices" + f": {quote(reason, 200)}" * bool(reason))
    sheets = []
    for group in sorted(continuing(pieces.values()), key=lambda group: group[0].records[0][0]):
        records = [(0, ["Start", "End", "price"]), *(record for piece in group for record in piece.records)]
        declared = Declared(units[group[0]], channel=("price",))
        sheets.append(Sheet(*Tally().take(records), title=titles(group), declared=declared))
    return sheets


def _unit(series: Element) -> Unit:
    money, per = text_of(series, "currency_Unit.name"), text_of(series, "price_Measure_Unit.name").upper()
    if not re.fullmatch(r"[A-Z]{3}", money) or per not in ("MWH", "KWH"):
        raise InputError(f"has prices in {quote(money)} per {quote(per)}, not in a currency per MWH or KWH")
    return Unit(f"{money}/MWh", "price", 0.1) if per == "MWH" else Unit(f"{money}/kWh", "price", 100.0)


def _resolution(period: Element) -> int:
    if match := re.fullmatch(r"PT([1-9][0-9]{0,3})([MH])", text := text_of(period, "resolution")):
        return int(match[1]) * (60 if match[2] == "M" else 3600)
    raise InputError(f"<resolution> holds {quote(text)}, which is not minutes or hours, as PT15M is")


def _instant(period: Element, side: str) -> int:
    text = text_of(period, f"timeInterval/{side}")
    try:
        moment = datetime.fromisoformat(text)
    except ValueError:
        moment = datetime.min
    if moment.year not in YEARS or moment.tzinfo is None:
        raise InputError(f"<{side}> holds {quote(text)}, which is not a time such as 2024-06-01T22:00Z")
    return int(moment.timestamp())


def _prices(period: Element, seconds: int, holds: bool, tally: Tally) -> Iterator[tuple[int, int, str]]:
    """The line, start and price of every position. One that is left out is blank, unless the price `holds`."""
    start, line = _instant(period, "start"), tally.rows
    count, rest = divmod(_instant(period, "end") - start, seconds)
    place = f"the Period from {quote(text_of(period, 'timeInterval/start'))}"
    if count < 1 or rest:
        raise InputError(f"{place} does not last a whole number of its {seconds / 60:g} minutes")
    tally.count(line + 1, count, 3)
    points: dict[int, str] = {}
    for point in period.iterfind("Point"):
        text, price = text_of(point, "position"), text_of(point, "price.amount")
        position = int(text) if re.fullmatch(r"[0-9]{1,7}", text) else 0
        if not 1 <= position <= count or position in points:
            raise InputError(f"{place} has position {quote(text)} twice, or outside 1 to {count}")
        if not re.fullmatch(r"[-+]?[0-9]{0,15}\.?[0-9]{1,20}", price):
            raise InputError(f"{place}, position {position}: {quote(price)} is not a number")
        points[position] = Stored(price)
    price = ""
    for position in range(1, count + 1):
        price = points.get(position, price if holds else "")
        yield line + position, start + (position - 1) * seconds, price
