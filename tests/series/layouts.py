"""Known series, and the ways in which suppliers write them down."""

import io
import math
import random
import zipfile
from datetime import UTC, datetime, timedelta
from itertools import zip_longest

import numpy as np
import openpyxl
from openpyxl.utils.datetime import CALENDAR_MAC_1904

START = datetime(2025, 1, 13, tzinfo=UTC)


def load(seed=0, days=3, minutes=60):
    """A home's kWh in each interval, with an evening peak."""
    rng = random.Random(seed)
    hours = (n * minutes / 60 % 24 for n in range(days * 1440 // minutes))
    return np.array([round(rng.uniform(0.2, 0.8) * (1 + (17 <= h < 22)) * minutes / 60, 3) for h in hours])


def solar(seed=0, days=3, minutes=60):
    rng = random.Random(seed)
    hours = (n * minutes / 60 % 24 for n in range(days * 1440 // minutes))
    power = (max(0, math.sin((h - 6) / 12 * math.pi)) * rng.uniform(2, 4) for h in hours)
    return np.array([round(kw * minutes / 60, 3) for kw in power])


def stamps(number, minutes=60, start=START):
    return [start + timedelta(minutes=minutes * n) for n in range(number)]


def table(head, *columns, minutes=60, mark=",", start=START):
    """Stamped rows under `head`. A column is a sequence, or one text for every row. None is blank."""
    length = max(len(column) for column in columns if not isinstance(column, str))

    def cell(column, row):
        value = column if isinstance(column, str) else column[row]
        if isinstance(value, float):
            return f"{value:.3f}".replace(".", "," if mark == ";" else ".")
        return "" if value is None else str(value)

    rows = (
        mark.join([f"{stamp:%Y-%m-%d %H:%M}", *(cell(column, row) for column in columns)])
        for row, stamp in enumerate(stamps(length, minutes, start))
    )
    return "\n".join([mark.join(["Time", *head.split("|")]), *rows]) + "\n"


def lifetime(energy, first=7412.0):
    return first + np.append(0, np.cumsum(energy))


def daily(energy, minutes=60):
    """Each reading is what the day has counted so far, its own interval included."""
    return energy.reshape(-1, 1440 // minutes).cumsum(axis=1).ravel()


def nem12_channel(
    suffix,
    energy,
    minutes=60,
    unit="kWh",
    nmi="4000000001",
    flag="A",
    updated="20250201",
    meter="M01",
    start=START,
):
    days = zip(stamps(999, 1440, start), np.reshape(energy, (-1, 1440 // minutes)), strict=False)
    return f"200,{nmi},E1B1,1,{suffix},N1,{meter},{unit},{minutes},\n" + "".join(
        f"300,{day:%Y%m%d},{','.join(f'{v:.6f}' for v in values)},{flag},,,{updated}031500,\n"
        for day, values in days
    )


def nem12(*channels):
    return "100,NEM12,202502010900,MDP,RETAILER\n" + "".join(channels) + "900\n"


def green_channel(number, energy, minutes=60, power=0, point=1, quality="", start=START, **fields):
    """A MeterReading, its ReadingType and its IntervalBlock, tied by links."""
    fields = {"accumulationBehaviour": 4, "commodity": 1, "flowDirection": 1, "uom": 72} | fields
    fields |= {"intervalLength": minutes * 60, "powerOfTenMultiplier": power}
    readings = "".join(
        f"<IntervalReading>{quality}<timePeriod><duration>{minutes * 60}</duration>"
        f"<start>{stamp.timestamp():.0f}</start></timePeriod><value>{kwh * 10 ** (3 - power):.0f}</value>"
        "</IntervalReading>"
        for stamp, kwh in zip(stamps(len(energy), minutes, start), energy, strict=True)
    )
    own = f"UsagePoint/{point}/MeterReading/{number}"
    return (
        entry("IntervalBlock", readings, f"{own}/IntervalBlock/1")
        + entry("MeterReading", "", own, f"{own}/IntervalBlock", f"ReadingType/{number}")
        + entry("ReadingType", "".join(f"<{k}>{v}</{k}>" for k, v in fields.items()), f"ReadingType/{number}")
    )


def entry(kind, content, own, *related, title=""):
    links = [("self", own), ("up", own.rpartition("/")[0]), *(("related", link) for link in related)]
    head = "".join(f'<link rel="{rel}" href="/espi/1_1/resource/{href}"/>' for rel, href in links)
    body = f'<{kind} xmlns="http://naesb.org/espi">{content}</{kind}>'
    return f"<entry>{head}<title>{title}</title><content>{body}</content></entry>\n"


def green_button(*entries):
    return f'<?xml version="1.0" encoding="UTF-8"?>\n<feed xmlns="http://www.w3.org/2005/Atom">{"".join(entries)}</feed>'


def zipped(files, method=zipfile.ZIP_DEFLATED):
    data = io.BytesIO()
    with zipfile.ZipFile(data, "w", method) as archive:
        for name, content in files.items():
            archive.writestr(name, content)
    return data.getvalue()


def merged_workbook(rows, *merges, epoch=1900):
    book, data = openpyxl.Workbook(), io.BytesIO()
    if epoch == 1904:
        book.epoch = CALENDAR_MAC_1904
    for row in rows:
        book.active.append(row)
    for cells in merges:
        book.active.merge_cells(cells)
    book.save(data)
    return data.getvalue()


def entsoe_series(prices, minutes=60, start=START, curve="A03", sequence=None):
    """Prices in EUR/MWh. None is left out, and so with A03 is one that repeats."""
    end = start + timedelta(minutes=minutes * len(prices))
    points = "".join(
        f"<Point><position>{n}</position><price.amount>{price}</price.amount></Point>"
        for n, (before, price) in enumerate(zip([None, *prices], prices, strict=False), 1)
        if price is not None and (curve != "A03" or price != before)
    )
    tag = "classificationSequence_AttributeInstanceComponent.position"
    return (
        "<TimeSeries><currency_Unit.name>EUR</currency_Unit.name>"
        f"<price_Measure_Unit.name>MWH</price_Measure_Unit.name><curveType>{curve}</curveType>"
        + (f"<{tag}>{sequence}</{tag}>" if sequence else "")
        + f"<Period><timeInterval><start>{start:%Y-%m-%dT%H:%MZ}</start><end>{end:%Y-%m-%dT%H:%MZ}</end>"
        f"</timeInterval><resolution>PT{minutes}M</resolution>{points}</Period></TimeSeries>"
    )


def entsoe(*series):
    space = "urn:iec62325.351:tc57wg16:451-3:publicationdocument:7:3"
    return f'<Publication_MarketDocument xmlns="{space}">{"".join(series)}</Publication_MarketDocument>'


def side_by_side(*tables, gap=""):
    """Comma-separated tables, each padded to the length of the longest."""
    lines = [text.splitlines() for text in tables]
    blanks = ["," * own[0].count(",") for own in lines]
    rows = zip_longest(*lines)
    return "".join(f",{gap}".join(a or b for a, b in zip(row, blanks, strict=True)) + "\n" for row in rows)
