"""Every guess at what a column means: an identifier, a price, a counter, solar; and when to doubt its unit.

With good reason to doubt a value's unit or nature, stop and name the key that settles it. A warning is
for what is merely unusual.
"""

import re
from dataclasses import dataclass, replace
from datetime import tzinfo
from pathlib import PurePath

import numpy as np
from numpy.typing import NDArray

from commonwatt.errors import InputError
from commonwatt.series.cells import Cell
from commonwatt.series.counters import runs_backwards
from commonwatt.series.intervals import Column, Intervals
from commonwatt.series.numbered import field_named
from commonwatt.series.source import Kind, Remarks, Source
from commonwatt.series.table import Table
from commonwatt.series.text import plain, quote, words
from commonwatt.series.units import Unit, names_a_price, sounds_like_price, unit_in
from commonwatt.series.zones import DAY, HOUR
from commonwatt.words import counted


def _any_of(*patterns: str) -> re.Pattern[str]:
    return re.compile("|".join(patterns), re.I)


_IDENTIFIER = _any_of(r"(.* )?(id|no|nr|number|index|serial|mpan|nmi|postcode|slot|row|step)\.?|customer")
_METER = _any_of(
    r"meter|m[åäæ]l[ea]r|mätar|z\w{1,2}hl|compteur|conta[dt]or|licznik|account|konto|kunde|klant|client|contra[ct]",
    r"nummer|n[uú]m[eé]ro|serial|#|code|\b(ean\d*|gsrn|mpr?[an]n?|esi ?id|icp|pod|pdl|prm|cups|malo|id|n[or°º])\b",
)
_QUALITY = _any_of(r"status|qualit|flag|estimat|type")
_SOLAR = _any_of(r"solar|pv|produc|generat|yield|output|erzeug|ertrag")
_LOAD = _any_of(r"load|consum|demand|import|usage|verbrauch")
_USE = _any_of(
    r"consum|conso\b|usage|used|verbr[au]|f[oö]rbru|bezug|levering|afname|reading|stand\b|meter|volume"
)
_POWER = _any_of(r"power|leistung|puissance|vermogen|poten[cz]|effekt|\b(pac|teho|moc)\b")
_REGISTER = _any_of(
    r"\d|hoch|nieder|haupt|neben|\b(low|high|norma+l|day|night|(off|on|mid)? ?peak|shoulder|[hn]t|h[pc]|dal|piek)\b",
    r"\b(laag|hoog|dag|nacht|tag|jour|nuit|creuses?|pleines?|valle|punta|llano|[ab]|i+)\b",
)
_COUNTER = _any_of(r"[ck]umul|counter|lifetime|register|meter.?reading|z.hler|stand\b|\bindex")
_DAILY_COUNTER = _any_of(r"today|daily|\bday\b|heute|tages|vandaag|aujourd|\bjour|\bhoy|oggi|i ?dag")
_PER_MWH = _any_of(r"\b(rrp|lb?mp|spp|hoep|pun|mcp|smp)\b")
_BIDDING_ZONE = _any_of(r"(.*\.)?(NO[1-5]|SE[1-4]|DK[12]|DE-LU)$")
_AREA = re.compile(r"(.*\.)?[A-Z]{2,3}([-_ ]?([A-Z]{2,4}|\d))?$")
_WITH_TAX = _any_of(r"value (in|ex)c vat")
_WHOLESALE = _any_of(
    r"spot|day.?ahead|intraday|wholesale|market|markt|marché|mercado|b[öo]e?rse|clearing|marginal|imbalance|pool",
    r"epex|entso|omie|aemo|ercot|caiso|pjm|settlement|system ?(buy|sell)? ?price|bidding|price ?area|\bmtu\b",
)
_RETAIL = _any_of(r"retail|tarif|import|export|feed|buy|sell|grid")
_HOME_KW = 5  # the most that a home draws on average
# The most that a kWh plausibly costs, in whole units of a currency.
_DEAREST = (
    (r"[$€£]|eur|usd|gbp|aud|nzd|cad|chf|sgd|dollar|pound", 2),
    (r"[¥円₩원]|jpy|huf|krw", 500),
    (r"₹|inr", 50),
)


def is_identifier(table: Table, column: int) -> bool:
    """A meter's or a customer's number: whole, and the same in row after row."""
    cells = [plain(cell) for cell in table.samples[column] if cell]
    name, distinct = table.names[column], set(cells)
    if not cells or len(distinct) > max(1, len(cells) // 2) or (len(cells) == 1 and not _METER.search(name)):
        return False
    if unit_in(name) or len(distinct) > 20:
        return False
    digits = "+" if _METER.search(words(name)) and len(distinct) <= 1 + len(cells) // 20 else "{7,}"
    return distinct != {"0"} and all(
        re.fullmatch(rf"\d{digits}(\.0)?|\d[.,]?\d*e\+?[12]\d|\d{{2,}}( \d+){{2,}}", cell, re.I)
        for cell in distinct
    )


def names_meters(table: Table, column: int) -> bool:
    """Does this column say whose rows they are, by its name or its numbers?"""
    name, cells = words(table.names[column]), table.samples[column]
    named = table.kinds[column] is Cell.TEXT and (_METER.search(name) or _IDENTIFIER.fullmatch(name))
    return is_identifier(table, column) or bool(
        named and not _QUALITY.search(name) and 2 * len(set(cells)) <= len(cells)
    )


def is_same_in_another_unit(table: Table, column: int, other: int, unit: Unit) -> bool:
    """Does one column follow the other at a power of ten or, as a price with tax and charges does, near one?"""
    pairs = [
        [float(cell.replace(",", ".")) for cell in pair]
        for pair in zip(table.samples[column], table.samples[other], strict=True)
        if all(re.fullmatch(r"-?\d{1,15}([.,]\d{1,20})?", cell, re.A) for cell in pair)
    ]
    own, others = np.array(pairs).reshape(-1, 2).T
    if min(len(set(own)), len(set(others))) < 4 or re.search(r"cost|kosten|amount", table.names[other], re.I):
        return False
    if (
        unit.measure == "energy"
        and _POWER.search(table.names[column])
        and "energ" in table.names[other].lower()
    ):
        return True
    power = float(np.log10(own.std() / others.std()))
    near = abs(power - round(power)) < (0.12 if unit.measure == "price" else 0.01)
    return near and round(power) != 0 and bool(np.corrcoef(own, others)[0, 1] > 0.99)


def is_key(table: Table, column: int) -> bool:
    """Does this column only number or date the rows?"""
    name, first = table.names[column], table.samples[column][:3]
    if not name:
        return column == 0 and any(table.names) and first in (["0", "1", "2"], ["1", "2", "3"])
    if re.match(r"(day|tag)\b", name, re.I) and field_named(name):  # or the register beside "Night"
        days = [
            int(day[1]) for cell in table.samples[column] if (day := re.fullmatch(r"(\d{1,5})([.,]0)?", cell))
        ]
        return len(days) == len(table.samples[column]) and (0 < max(days) <= 31 or days == sorted(days))
    return bool(field_named(name) or _IDENTIFIER.fullmatch(words(name)))


def unit_of_last_column(table: Table, column: int) -> Unit | None:
    """A heading such as "Import, Export (Wh)" gives one unit for all, if their values are of a size."""
    last = max((c for c, name in enumerate(table.names) if name), default=column)
    unit = unit_in(table.names[last])
    sizes = []
    for cells in (table.samples[column], table.samples[last]):
        wholes = (re.match(r"-?(\d+)", cell) for cell in cells)
        sizes.append(max((len(whole[1]) for whole in wholes if whole), default=0))
    if not unit or abs(sizes[0] - sizes[1]) > 1:
        return None
    return None if unit.measure == "power" and re.search(r"energ|usage", table.names[column], re.I) else unit


def holds_prices(table: Table, name: str, values: NDArray[np.float64]) -> bool:
    """For a column with no unit, read on its own. "Low tariff" may head a price, or what was used at it."""
    if _is_of_an_area(table, name):
        return True
    name = words(name)
    if re.fullmatch(r"values?|wert|valore?|valeur|waarde", name, re.I) and table.width < 12:
        around = [" ".join(row) for row in table.above if len(row) == 1]
        return any(map(names_a_price, [*around, *table.rows[0], *table.sheet.title]))
    if names_a_price(name) or _PER_MWH.search(name) or _BIDDING_ZONE.match(name) or _WITH_TAX.match(name):
        return True
    if not sounds_like_price(name):
        return bool(
            re.search(r"spot|day.?ahead|wholesale", name, re.I)
            and not _SOLAR.search(name)
            and not _LOAD.search(name)
        )
    known = values[~np.isnan(values)]
    used = known[known != 0]
    if 0 < len(np.unique(used)) <= min(6, len(used) / 2) and len(used) > 0.8 * len(known):
        return True
    if _USE.search(name) or _trend(known).high:
        return False
    register = bool(_REGISTER.search(name))
    if len(used) > 6 and register == (len(used) == len(known) and np.median(used) >= 5):  # name against size
        raise InputError(
            f'column {quote(name)} could hold energy or prices; set `unit`, such as "kWh" or "c/kWh"'
        )
    return not register


def _is_of_an_area(table: Table, name: str) -> bool:
    """A column for a market's area, as "perArea.FI" is, in a file that gives a currency and speaks of no volumes."""
    around = words(" ".join([name, *table.sheet.title, *table.surroundings]))
    if not re.search(r"currency|währung|valuta", around, re.I) or _USE.search(around) or _SOLAR.search(name):
        return False
    return bool(re.search(r"\bareas?\b", around, re.I) or (_AREA.match(name) and _WHOLESALE.search(around)))


def is_named_solar(name: str) -> bool:
    """ "Load without PV" is not."""
    return bool(_SOLAR.search(words(name))) and not _LOAD.search(words(name))


def guess_kind(column: Column, intervals: Intervals) -> Kind:
    """For a file read on its own. Solar is what is named so, or what is often idle."""
    if not intervals.amounts:
        return "price" if column.unit.measure == "price" else "number"
    name = words(column.name)
    other = _LOAD.search(name) or _USE.search(name) or _REGISTER.search(name)
    idle = float((intervals.values <= 0).mean()) > 0.3
    return "generation" if is_named_solar(name) or (idle and not other) else "energy"


def without_negatives(intervals: Intervals, kind: Kind, start: int, end: int, remarks: Remarks) -> Intervals:
    """An inverter draws a little at night. Any other negative energy in the run is an error."""
    negative = (intervals.values < 0) & (intervals.end > start) & (intervals.start < end)
    if not intervals.amounts:
        return intervals
    if negative.any():
        standby = max(0.05, 0.03 * float(np.nanmax(intervals.levels))) if kind == "generation" else 0
        if (wrong := negative & (intervals.levels < -standby)).any():
            row = int(wrong.argmax())
            raise InputError(
                f"line {intervals.lines[row]}: energy cannot be negative ({intervals.values[row]:.4g} kWh). "
                "For a net flow, set `column` to a gross one; for a reversed sign, set scale = -1"
            )
        remarks.notes.append(
            f"{counted(int(negative.sum()), 'slightly negative value')} read as zero, "
            f"from line {intervals.lines[negative.argmax()]}"
        )
    return replace(intervals, values=np.maximum(intervals.values, 0))


@dataclass(frozen=True)
class _Trend:
    rises: int = 0
    falls: int = 0
    steady: bool = False  # it falls only to start again, or by a little
    high: bool = False  # it stands far above its steps, and gains on the whole
    even: bool = False  # it rises by one amount, as made-up data does and a meter does not


def _trend(values: NDArray[np.float64]) -> _Trend:
    """How values move, once dropouts to zero and lone spikes or dips are taken out."""
    kept = values[values > 0]
    if len(kept) < 2:
        return _Trend()
    if len(kept) > 6:
        kept = np.median(np.lib.stride_tricks.sliding_window_view(kept, 3), axis=1)
    steps, every = np.diff(kept), np.diff(values)
    rises, falls = steps[steps > 0], steps < 0
    if not len(rises):
        return _Trend()
    before, after = kept[:-1][falls], kept[1:][falls]
    odd = int(((after > 0.35 * before) & (after < 0.9 * before)).sum())
    usual = float(np.quantile(rises, 0.9, method="lower"))
    small = steps[np.abs(steps) <= 10 * usual]
    gains = small.sum() > 0.6 * np.abs(small).sum() and len(rises) >= 2 + falls.sum()
    even = bool(np.isclose(every, np.median(every[every > 0]), rtol=1e-6, atol=0).mean() >= 0.75)
    high = (
        kept[0] > 200 * (rises.max() if even else np.median(rises))
        and gains
        and (len(rises) > 5 or not falls.any())
    )
    return _Trend(len(rises), int(falls.sum()), odd <= len(rises) // 30, bool(high), even)


def is_counter(column: Column, intervals: Intervals, stamped: bool, remarks: Remarks) -> bool:
    """Adding up the readings of a counter is wrong by orders of magnitude, so ask unless the file says."""
    values = intervals.values[~np.isnan(intervals.values)]
    trend, name = _trend(values), words(column.name)
    if (
        column.counter is False
        or not intervals.amounts
        or (column.unit.measure == "power" and not (trend.high and trend.rises > 12))
    ):
        return False
    steps = np.diff(values)
    rises, falls = int((steps > 0).sum()), int((steps < 0).sum())
    climbs = trend.steady and trend.rises >= 3 * trend.falls and rises >= 3 * falls and trend.rises > 0
    if column.counter and intervals.step >= DAY and rises < 6 * (1 + falls):  # Bills are often labelled so.
        doubt = (
            f"the file calls {column.label} a counter, yet its few values could be bills; set `cumulative`"
        )
        if np.nanmax(intervals.levels) < _HOME_KW:
            raise InputError(doubt)
        remarks.extend(Remarks(warnings=[doubt]))
    net = runs_backwards(column.name, values) and np.abs(values).min() > 10 * np.abs(steps).max()
    if column.counter and (climbs or trend.high or net or not falls):
        return True
    problem = (
        f"{column.label} keeps rising, like a meter's counter; set cumulative = true or cumulative = false"
    )
    if column.counter:
        raise InputError(f"the file calls {column.label} a counter, yet it often falls; set `cumulative`")
    named = _COUNTER.search(name) or (intervals.step < DAY and _DAILY_COUNTER.search(name) and rises >= 4)
    span = intervals.end[-1] - intervals.start[0]
    long = rises >= 8 and (span > 1.5 * DAY and stamped and falls > 0 if trend.even else span > 10 * HOUR)
    if (trend.high and (stamped or rises >= 5)) or (climbs and rises >= 2 and (named or long)):
        raise InputError(problem)
    if climbs and rises >= max(5, 5 * falls):
        remarks.extend(Remarks(warnings=[problem]))
    return False


def check_unit(
    table: Table, column: Column, intervals: Intervals, stamped: bool, source: Source, remarks: Remarks
) -> None:
    """Stop at a unit that was guessed and looks wrong. Warn of sizes that suggest a factor of 100 or 1,000."""
    levels = intervals.levels[~np.isnan(intervals.values)]
    sizes, unit, priced = np.abs(levels), column.unit, column.unit.measure == "price"
    peak = float(sizes.max())
    if not source.unit and abs(source.scale) == 1 and (column.assumed or unit.loose):
        titles = [PurePath(source.label).stem.replace("-", " ")]
        titles += (row[0][:300] for row in table.above if len(row) == 1)
        hint, matters = _other_unit(column, titles, peak, intervals.step)
        if matters:
            doubt = hint
        elif priced:
            doubt = _doubt_of_price(table, column, levels, titles)
        else:
            doubt = _doubt_of_energy(column, peak) if stamped and len(sizes) >= 6 else ""
        read_as = unit.name if unit.loose else "cents per kWh" if priced else "kWh per row"
        unstated = f"no {'full ' * unit.loose}unit is stated for {column.label}"
        if doubt:
            units = '"EUR/MWh", "$/kWh" or "c/kWh"' if priced else '"Wh", "kWh", "W" or "kW"'
            raise InputError(f"{unstated}, and {read_as} is doubtful: {doubt}. Set `unit`, such as {units}")
        remark = f"{unstated}, so it is read as {read_as} (`unit` settles it)"
        if hint:
            remarks.warnings.append(f"{remark}, but {hint}")
        else:
            remarks.notes.append(remark)
    if priced and peak > 0 and not 1 <= np.quantile(sizes, 0.9) <= 100 * max(10, _dearest(unit, 10)):
        remarks.warnings.append(
            f"read as {unit.name}, prices average {sizes.mean():,.4g} cents per kWh; check `unit`"
        )
    elif intervals.amounts and (peak > (250 if column.assumed else 1000) or 0 < peak < 0.02):
        remarks.warnings.append(
            f"read as {unit.name}, power peaks at {peak:,.4g} kW, unlike a building's; check `unit`"
        )


def _dearest(unit: Unit, otherwise: int) -> int:
    return next((most for money, most in _DEAREST if re.search(money, unit.name, re.I)), otherwise)


def _other_unit(column: Column, titles: list[str], peak: float, step: int) -> tuple[str, bool]:
    """What suggests another unit, and whether that would give other values that are as believable."""
    unit, priced = column.unit, column.unit.measure == "price"
    for other in filter(None, map(unit_in, titles)):
        alike = other.measure != "other" and not other.loose and (other.measure == "price") == priced
        if alike and (other.measure, other.factor) != (unit.measure, unit.factor):
            least = 1 if priced else 0.02
            believable = least < peak * other.factor / unit.factor < 1000
            same = other.factor == 1 and step == HOUR and not priced  # by the hour, kW are kWh
            return f"the file's name or title mentions {other.name}", believable and not same
    if not priced and _POWER.search(words(column.name)):
        return "its name suggests kW or W", step != HOUR and not _USE.search(column.name)
    return "", False


def _doubt_of_energy(column: Column, peak: float) -> str:
    """Many different whole numbers are likely Wh, unless they are a whole facility's demand."""
    if re.fullmatch(r"(total )?(costs?|kosten|co[uû]t|coste)", words(column.name), re.I):
        return "its name suggests money"
    distinct = np.unique(column.values[~np.isnan(column.values)])
    whole = (
        len(distinct) > 12 and not (distinct % 1).any() and not re.search(r"demand|sfc", column.name, re.I)
    )
    return f"power would peak at {peak:,.0f} kW" if peak > (250 if whole else 1000) else ""


def _doubt_of_price(table: Table, column: Column, cents: NDArray[np.float64], titles: list[str]) -> str:
    """Markets quote per MWh, and retailers in whole dollars or euros, and neither always says so."""
    name, sizes = words(column.name), np.abs(cents[cents != 0])
    if not len(sizes):
        return ""
    usual, high = np.quantile(sizes, (0.5, 0.9))
    average = f"prices would average {cents.mean():,.4g} cents per kWh"
    if not column.assumed:
        return average if high > 100 * _dearest(column.unit, 20) or sizes.max() < 1 else ""
    around = words(" ".join([*table.names[:50], *titles, *table.surroundings]))
    retail, varied = _RETAIL.search(name), len(np.unique(sizes)) > min(6, len(sizes) / 2)
    wholesale = _WHOLESALE.search(name) or (
        not retail and (_WHOLESALE.search(around) or (cents < 0).any() & varied & (usual > 30))
    )
    if (
        _PER_MWH.search(name)
        or _BIDDING_ZONE.match(name)
        or (_is_of_an_area(table, column.name) and not _RETAIL.search(name) and not names_a_price(name))
        or (wholesale and high > 20)
    ):
        return "wholesale prices are usually per MWh"
    dear = high > 300 or (
        varied and not retail and (usual > 65 or (usual > 40 and high > 1.4 * usual) or high > 100)
    )
    return average if usual < 1 or dear else ""


def check_daylight(
    day: NDArray[np.float64] | None, zone: tzinfo, remarks: Remarks, known: bool = True
) -> None:
    """Unless the values are `known` to be generation, they may be a heater's or a car's."""
    if day is None or not np.nanmax(day) > 0:
        return
    peak = int(np.nanargmax(day))
    if not 6 <= peak < 20 and not known:
        remarks.notes.append(
            f"the values are highest at {peak:02}:00 {zone}; if they are solar, check `timezone`"
        )
    elif not 6 <= peak < 20:
        remarks.warnings.append(
            f"generation peaks at night, at {peak:02}:00 {zone}; if it is solar, check `timezone`"
        )
