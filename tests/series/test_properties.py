"""Seeded: a series survives any dialect, and no damage to a file escapes as anything but a clear error."""

import contextlib
import csv
import io
import json
import os
import random
from datetime import datetime, timedelta
from itertools import pairwise
from zoneinfo import ZoneInfo

import numpy as np
import openpyxl
import pytest
from pytest import approx

from commonwatt.errors import InputError

# Set SERIES_SEEDS for a longer search.
SEEDS = range(int(os.environ.get("SERIES_SEEDS", "6")))
DAYS = {
    "UTC": ["2024-02-27"],
    "Europe/Berlin": ["2024-03-29", "2024-10-25", "2024-12-30"],
    "America/New_York": ["2024-03-08", "2024-11-01"],
    "Australia/Adelaide": ["2024-04-05", "2024-10-04"],
}
FORMS = [
    "%Y-%m-%d %H:%M",
    "%Y-%m-%dT%H:%M:%S%z",
    "%d/%m/%Y %H:%M",
    "%m/%d/%y %I:%M %p",
    "%d.%m.%Y %H:%M:%S",
    "%d %b %Y %H:%M",
    "%Y%m%d%H%M",
    "%Y-%m-%d|%H:%M",
    "epoch",
]


def stamp_cells(rng, edges):
    """A heading, each interval's cells, and the keys that the file leaves unsaid."""
    form, layout = rng.choice(FORMS), rng.choice(["start", "end", "both", "range"])
    stamps = [[str(int(t.timestamp()))] if form == "epoch" else t.strftime(form).split("|") for t in edges]
    head = ["Date", "Time"][-len(stamps[0]) :]
    if layout == "range" and len(head) == 1 and not stamps[0][0].isdigit():
        return head, [[f"{a[0]} - {b[0]}"] for a, b in pairwise(stamps)], {}
    if layout == "both":
        head = [f"{side} {name}" for side in ("Start", "End") for name in head]
        return head, [a + b for a, b in pairwise(stamps)], {}
    return (head, stamps[1:], {"stamp": "end"}) if layout == "end" else (head, stamps[:-1], {})


def as_text(rng, table):
    delimiter, comma, grouped = rng.choice(",;\t"), rng.random() < 0.5, rng.random() < 0.5

    def spell(cell):
        if isinstance(cell, str):
            return cell
        text = f"{cell:,.7f}" if grouped else f"{cell:.7f}"
        return text.translate(str.maketrans(".,", ",.")) if comma else text

    out = io.StringIO()
    ending, quoting = rng.choice(["\n", "\r\n", "\r"]), rng.choice([csv.QUOTE_MINIMAL, csv.QUOTE_ALL])
    out.write(rng.choice(["", "", f"sep={delimiter}{ending}"]))
    csv.writer(out, delimiter=delimiter, lineterminator=ending, quoting=quoting).writerows(
        map(spell, row) for row in table
    )
    return out.getvalue().encode(rng.choice(["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"]))


def as_workbook(table):
    book, out = openpyxl.Workbook(), io.BytesIO()
    for row in table:
        book.active.append(row)
    book.save(out)
    return out.getvalue()


def random_file(rng, hours):
    """A file, how to read it, and the kWh or cents per kWh in each of its hours."""
    zone, minutes, kind = rng.choice(list(DAYS)), rng.choice([15, 30, 60]), rng.choice(["energy", "price"])
    start, per_hour = f"{rng.choice(DAYS[zone])} 12:00", 60 // minutes
    first = datetime.fromisoformat(start).replace(tzinfo=ZoneInfo(zone)).astimezone(ZoneInfo("UTC"))
    edges = [
        (first + timedelta(minutes=minutes * n)).astimezone(ZoneInfo(zone))
        for n in range(hours * per_hour + 1)
    ]
    values = np.array([rng.randint(-900 if kind == "price" else 0, 4000) / 1000 for _ in edges[1:]])
    units = {"kWh": 1, "Wh": 1000, "MWh": 0.001, "kW": per_hour, "W": 1000 * per_hour}
    unit, factor = rng.choice(
        list((units if kind == "energy" else {"p/kWh": 1, "€/kWh": 0.01, "EUR/MWh": 10}).items())
    )
    head, stamps, keys = stamp_cells(rng, edges)
    body = [
        [*stamp, "Café", float(value * factor), 21.5] for stamp, value in zip(stamps, values, strict=True)
    ]
    body = body[:: rng.choice([1, -1])]
    body.insert(rng.randrange(len(body)), [])
    heading = [[*head, "Site", f"Value ({unit})", "Other"]]
    if rng.random() < 0.3:
        heading = [[*head, "Site", "Value", "Other"], [*[""] * (len(head) + 1), unit, "°C"]]
    before = rng.choice([[], [["Monthly report"]], [["Site", "Home, east"], ["Size", 4.2], []]])
    after = rng.choice(
        [[], [["Total", *[""] * len(head), 99.5]], [[], ["Printed on 1 May; all rights reserved"]]]
    )
    table = before + heading + body + after
    content = as_workbook(table) if rng.random() < 0.1 else as_text(rng, table)
    hourly = values.reshape(hours, per_hour).sum(axis=1) / (per_hour if kind == "price" else 1)
    return (
        content,
        {"kind": kind, "start": start, "slots": hours, "zone": zone},
        {"column": "value", **keys},
        hourly,
    )


@pytest.mark.parametrize("seed", SEEDS)
def test_a_series_written_in_a_random_dialect_reads_back(read, seed):
    rng = random.Random(seed)
    for _ in range(25):
        content, run, keys, expected = random_file(rng, 48)
        assert read(content, **run, **keys).values == approx(expected, abs=1e-9)


SPLINTERS = [
    *(bytes([byte]) for byte in b"\0\n\r\t\x1b\xff\"',;:.-+/# 09eTZ"),
    *(
        text.encode()
        for text in ("24:00", "1e308", "nan", "9999", "0000", "+99:99", "²", "٣", " - ", "Total", "sep=\n")
    ),
]
OPTIONS = {
    "column": [None, 1, 3, 0, "", "Other", "²"],
    "unit": ["W", "kWh", "p/kWh", "?"],
    "scale": [0, -1, 1e12],
    "timezone": ["Europe/London", "+14:00", "Europe", "", "\0"],
    "stamp": ["start", "end"],
    "cumulative": [True, False],
    "where": [{"Site": "Café"}, {"2": 1}],
    "gaps": ["zero", "hold", "interpolate"],
    "time_column": [1, 2, 3, "none"],
    "date_order": ["day-first", "month-first", "year-first"],
    "decimal": [".", ","],
    "encoding": ["utf-16", "rot13", "latin-1", "\0"],
    "sheet": [1, "x"],
}
SHAPES = [
    b"Month,Day,Hour,Value\n2,28,22,1\n2,28,23,2\n2,29,0,3\n3,1,0,4\n",
    b"From,To,Value\n07:00,23:00,30\n23:00,07:00,10\n",
    b"Date,6:00,12:00,18:00,0:00\n30/03/2024,1,2,3,4\n31/03/2024,5,6,7,8\n",
    b"Date,Period,Value\n2024-10-27,1,5\n2024-10-27,50,6\n",
    b"Value\n900\n901\n0\n903\n2\n",
]


def damaged(rng, content):
    data = bytearray(content)
    for _ in range(rng.randint(0, 4)):
        at = rng.randrange(len(data) + 1)
        piece = rng.choice([b"", rng.choice(SPLINTERS), data[rng.randrange(len(data) + 1) :][:30]])
        data[at : at + rng.choice([0, 1, 1, 5, 60])] = piece
    return bytes(data)


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize("seed", SEEDS)
def test_damaged_files_and_odd_keys_give_finite_values_or_a_clear_error(read, whole, seed):
    @contextlib.contextmanager
    def or_a_clear_error():
        try:
            yield
        except InputError as error:
            assert ".csv: " in str(error) and str(error).isprintable()

    rng, accepted = random.Random(seed), 0
    for _ in range(80):
        content, run, keys, _ = random_file(rng, rng.choice([1, 4]))
        if rng.random() < 0.4:
            content, keys = rng.choice(SHAPES), {}
        content = damaged(rng, content)
        keys |= {key: rng.choice(OPTIONS[key]) for key in rng.sample(list(OPTIONS), rng.randint(0, 2))}
        with or_a_clear_error():
            json.dumps(whole(content, **keys), allow_nan=False)
        with or_a_clear_error():
            values = read(content, **run, **keys).values
            assert len(values) == run["slots"] and np.isfinite(values).all()
            accepted += 1
    assert accepted
