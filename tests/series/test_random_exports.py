"""Seeded: a known series in random layouts gives its total or names a key, and no damage gives a traceback."""

import json
import os
import random
from datetime import timedelta
from itertools import pairwise
from pathlib import Path

import numpy as np
import pytest
from pytest import approx

from commonwatt.errors import InputError
from tests.series.layouts import (
    START,
    daily,
    entsoe,
    entsoe_series,
    green_button,
    green_channel,
    lifetime,
    load,
    merged_workbook,
    nem12,
    nem12_channel,
    side_by_side,
    solar,
    stamps,
    table,
    zipped,
)
from tests.series.test_dialects import workbook
from tests.series.test_properties import OPTIONS, damaged

# Set SERIES_SEEDS for a longer search.
SEEDS = range(int(os.environ.get("SERIES_SEEDS", "4")))
NAMES = ["Verbrauch", "Tariff {n}", "Energy{unit} (A)", "levering", "Consumo", "state", "Low tariff"]


def as_counter(rng, energy, minutes):
    """The readings, with a fault or two."""
    by_day = energy[0] == 0 and rng.random() < 0.5
    readings = daily(energy, minutes) if by_day else lifetime(energy, rng.choice([900.0, 41234.5]))[:-1]
    if not by_day:
        energy[-1] = 0
    places = rng.sample(range(2, len(energy) - 3), rng.randint(0, 2))
    for row in [rng.choice([720, -720]) // minutes][: len(places)] if by_day else places:
        before = readings[row - 1] if by_day else readings[row]
        readings[row] = rng.choice([0, before * 0.98, before * 0.8, before + 655, before + 1e5])
    return readings


def in_a_table(rng, registers, minutes):
    """The file, the keys that pick its values, and the answers to what the reader may ask."""
    unit, factor = rng.choice([("kWh", 1), ("Wh", 1000)])
    keys, answers, mark = {}, {"unit": unit}, rng.choice(",;\t")
    if rng.random() < 0.4:
        answers["cumulative"] = True
        registers[:] = [energy.copy() for energy in registers]
        columns = [as_counter(rng, energy, minutes) * factor for energy in registers]
    else:
        columns = [energy * factor for energy in registers]
    stated, name = rng.choice(["heading", "column", "nowhere"]), rng.choice(NAMES)
    if "{unit}" in name:
        stated = "heading"
    elif stated == "heading":
        name += " ({unit})"
    heads = [f"{'xy'[n]} " + name.format(n=n + 1, unit=f" {unit}") for n in range(len(columns))]
    extra = rng.choice([{}, {"EAN": "870000000000000001"}, {"Meter": "10000001"}])

    def written(*pairs, **labels):
        fixed = extra | labels
        cells = [(head, column) for head, column in fixed.items()]
        for head, column, own in pairs:
            cells += [(head, column), ("Unit", own)][: 1 + (stated == "column")]
        return table("|".join(head for head, _ in cells), *(c for _, c in cells), minutes=minutes, mark=mark)

    if len(columns) > 1 and rng.random() < 0.5:
        parts = [written((heads[0], column, unit), Register=f"R{n}") for n, column in enumerate(columns)]
        content, keys["where"] = parts[0] + parts[1].partition("\n")[2], {"Register": ["R0", "R1"]}
    else:
        decoy = [("Other", load(9, 9, minutes)[: len(columns[0])], "kW")] * (stated == "column")
        content = written(
            *decoy, *((head, column, unit) for head, column in zip(heads, columns, strict=True))
        )
        keys["column"] = heads
    if rng.random() < 0.3:
        answers["block"] = "house"
        content = (
            f"Barn\n{content.replace('3', '4').replace('-14 ', '-13 ', 1440 // minutes)}\nHouse\n{content}"
        )
    return content, keys, answers


def in_files(rng, registers, minutes):
    """Cut at random, with overlaps, and each piece in its own dialect and unit."""
    size, files = len(registers[0]), {"summary.html": "<html>Thank you</html>"}
    cuts = [0, *sorted(rng.sample(range(1, size), rng.randint(0, 3))), size]
    for first, last in pairwise(cuts):
        first = max(0, first - rng.choice([0, 1, 7]))
        unit, factor = rng.choice([("kWh", 1), ("Wh", 1000)])
        head = "|".join(f"{name} ({unit})" for name in "xy"[: len(registers)])
        columns = (energy[first:last] * factor for energy in registers)
        start = START + timedelta(minutes=minutes * first)
        text = table(head, *columns, minutes=minutes, mark=rng.choice(",;\t"), start=start)
        blank = f"{start:%Y-%m-%d %H:%M}\n" * (rng.random() < 0.3)
        files[f"{rng.random()}.csv"] = (text + blank).encode(rng.choice(["utf-8", "utf-16"]))
    return zipped(files), {"column": list("xy"[: len(registers)])}


def beside_others(rng, registers, minutes):
    tables = [table(f"{name} (kWh)", e, minutes=minutes) for name, e in zip("xy", registers, strict=False)]
    tables.append(table("z (Wh)", load(1, 9)[: rng.randint(2, 200)], minutes=rng.choice([5, 1440])))
    rng.shuffle(tables)
    return side_by_side(*tables, gap=rng.choice(["", ","])), {"column": list("xy"[: len(registers)])}


def by_phase(rng, registers, minutes):
    """Each register is a phase, and from some hour on it is read by the hour."""
    cut, per_hour = rng.randint(1, 23), 60 // minutes
    channels = []
    for phase, energy in zip((128, 64), registers, strict=False):
        hourly = energy[cut * per_hour :].reshape(-1, per_hour).sum(axis=1)
        channels.append(green_channel(phase, energy[: cut * per_hour], minutes, phase=phase))
        channels.append(green_channel(phase + 1, hourly, start=START + timedelta(hours=cut), phase=phase))
    return green_button(*rng.sample(channels, len(channels))), {}


MORE_FORMS = {"files": in_files, "side by side": beside_others, "phases": by_phase}


def random_export(rng):
    minutes, days, seed = rng.choice([15, 30, 60]), rng.choice([1, 2]), rng.randrange(10**6)
    registers = [rng.choice([load, solar])(seed + n, days, minutes) for n in range(rng.choice([1, 2]))]
    form = rng.choice(["table"] * 5 + ["NEM12", "Green Button", "JSON", "files", "side by side", "phases"])
    if form in MORE_FORMS:
        return *MORE_FORMS[form](rng, registers, minutes), {}, registers
    if form == "table":
        return *in_a_table(rng, registers, minutes), registers
    if form == "NEM12":
        unit, factor = rng.choice([("kWh", 1), ("WH", 1000)])
        names = ["E1", "E2"][: len(registers)]
        channels = (
            nem12_channel(n, e * factor, minutes, unit) for n, e in zip(names, registers, strict=True)
        )
        content = nem12(nem12_channel("B1", solar()), *channels)
    elif form == "Green Button":
        names, registers = ["delivered"], registers[:1]
        channels = [green_channel(1, solar(), flowDirection=19), green_channel(2, registers[0], minutes, -1)]
        content = green_button(*rng.sample(channels, 2))
    else:
        names = ["day", "night"][: len(registers)]
        times = [stamp.isoformat() for stamp in stamps(len(registers[0]), minutes)]
        lists = {"time": times, "spare": [1] * len(times)}
        lists |= {name: (energy * 1000).tolist() for name, energy in zip(names, registers, strict=True)}
        records = [dict(zip(lists, row, strict=True)) for row in zip(*lists.values(), strict=True)]
        content = json.dumps({"unit": "Wh", "data": rng.choice([lists, records])})
    return content, {}, {"column": names}, registers


@pytest.mark.parametrize("seed", SEEDS)
def test_a_random_export_gives_its_total_or_names_the_key_that_then_does(whole, seed):
    rng = random.Random(seed)
    for _ in range(40):
        content, keys, answers, registers = random_export(rng)
        while True:
            try:
                found = whole(content, **keys)
                break
            except InputError as error:
                asked = [key for key in answers if f"`{key}`" in str(error) or f"{key} = " in str(error)]
                assert asked, error
                keys[asked[0]] = answers.pop(asked[0])
        assert found["total_kwh"] == approx(np.sum(registers)), content


def random_tariff(rng):
    """A file, and its price in each hour of the week from Monday."""

    def day():
        starts = sorted(rng.sample(range(24), rng.randint(1, 5)))
        rates = {start: rng.randint(5, 40) + 0.5 for start in starts}
        return rates, [rates[max((s for s in starts if s <= h), default=starts[-1])] for h in range(24)]

    (weekday, by_day), (weekend, by_end) = day(), day()
    week, form = (
        by_day * 5 + by_end * 2,
        rng.choice(["starts", "ranges", "one day", "ENTSO-E", "dated", "merged"]),
    )
    if form == "ENTSO-E":
        days = [
            entsoe_series([10 * p for p in week[24 * n :][:24]], start=START + timedelta(n)) for n in range(7)
        ]
        return entsoe(*rng.sample(days, 7)), week
    changes = [n for n in range(168) if n == 0 or week[n] != week[n - 1]]
    if form == "merged":
        rows = [
            ["Time", "p/kWh"],
            *([t.replace(tzinfo=None), p] for t, p in zip(stamps(168), week, strict=True)),
        ]
        return merged_workbook(rows, *(f"B{a + 2}:B{b + 1}" for a, b in pairwise([*changes, 168]))), week
    if form == "dated":
        edges = [f"{START + timedelta(hours=n):%Y-%m-%d %H:%M}" for n in changes]
        head, rows = (
            "From,To",
            [f"{a},{b},{week[n]}" for n, (a, b) in zip(changes, pairwise([*edges, ""]), strict=True)],
        )
    elif form == "one day":
        head, rows, week = "From", [f"{h:02}:00,{p}" for h, p in weekday.items()], by_day * 7
    else:
        names = rng.choice([("Mon-Fri", "Sat-Sun"), ("weekdays", "weekend"), ("Mo-Fr", "Sa/So")])
        head, rows = "Days,From" + ",To" * (form == "ranges"), []
        for name, rates in zip(names, (weekday, weekend), strict=True):
            for start, end in pairwise([*rates, min(rates)]):
                rows.append(
                    f"{name},{start:02}:00" + f",{end:02}:00" * (form == "ranges") + f",{rates[start]}"
                )
    return "\n".join([f"{head},p/kWh", *rng.sample(rows, len(rows))]), week


@pytest.mark.parametrize("seed", SEEDS)
def test_a_random_tariff_gives_each_hour_its_price(read, seed):
    rng = random.Random(seed)
    for _ in range(20):
        content, week = random_tariff(rng)
        assert read(content, "price", "2025-01-13 00:00", 168).values == approx(week), content


SAMPLES = [
    path
    for path in sorted(Path(__file__).parent.glob("*exports/*-*.*"))
    if path.suffix not in (".xls", ".xlsx")
]
MORE_OPTIONS = OPTIONS | {
    "column": [None, 2, [2, 3], "E1", ["E1", "B1"], "delivered", "value"],
    "where": [{"2": [1, "x"]}, {"Register": ["Offtake Day", "Offtake Night"]}],
    "block": [1, 2, "", "Meter"],
}


def survives(whole, content, keys):
    try:
        json.dumps(whole(content, **keys), allow_nan=False)
    except InputError as error:
        assert ".csv: " in str(error) and str(error).isprintable()
        return False
    return True


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize("seed", SEEDS)
def test_damaged_exports_give_finite_values_or_a_clear_error(whole, seed):
    rng, accepted = random.Random(seed), 0
    for _ in range(80):
        content, keys, answers, _ = random_export(rng)
        content, keys = rng.choices(
            [(content, keys | answers), (rng.choice(SAMPLES).read_bytes(), {}), (random_tariff(rng)[0], {})],
            [3, 2, 1],
        )[0]
        content = damaged(rng, content.encode() if isinstance(content, str) else content)
        if rng.random() < 0.15:
            content = zipped({"a.csv": content, "b.csv": damaged(rng, content)})
        keys |= {
            key: rng.choice(MORE_OPTIONS[key]) for key in rng.sample(list(MORE_OPTIONS), rng.randint(0, 2))
        }
        accepted += survives(whole, content, keys)
    assert accepted


def random_json(rng, depth=0):
    leaves = [
        None,
        True,
        1.5,
        -3,
        1736726400,
        "2025-01-13 00:00",
        "2025-01-13 01:00",
        "kWh",
        "",
        "\ud800",
        1e300,
    ]
    shape = rng.choice(["list", "object", *["leaf"] * depth]) if depth < 4 else "leaf"
    if shape == "leaf":
        return rng.choice(leaves)
    items = [random_json(rng, depth + 1) for _ in range(rng.randint(0, 4))]
    names = ["time", "value", "unit", "columns", "", "2025-01-13", "2025-01-14"]
    return items if shape == "list" else {rng.choice(names): item for item in items}


@pytest.mark.parametrize("seed", SEEDS)
def test_any_json_gives_finite_values_or_a_clear_error(whole, seed):
    rng = random.Random(seed)
    assert sum(survives(whole, json.dumps(random_json(rng)), {}) for _ in range(200))


@pytest.mark.parametrize("seed", SEEDS)
def test_damaged_workbooks_give_finite_values_or_a_clear_error(whole, seed):
    rng, old = random.Random(seed), SAMPLES[0].with_name("old-xls-a.xls").read_bytes()
    merged = merged_workbook([["Time", "kWh"], ["00:00", 1], ["01:00"]], "B2:B3", epoch=1904)
    for content in (old, old, old, workbook(Data=[["kWh"], [1], [2]]), merged):
        data = bytearray(content)
        for _ in range(rng.randint(1, 40)):
            data[rng.randrange(8, len(data))] = rng.choice([0, 255, rng.randrange(256)])
        survives(whole, bytes(data), {"column": 2})
