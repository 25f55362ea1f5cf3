"""Real downloads, on two different clocks, drive a real market through both clock changes of 2023."""

import csv
import shutil

import pytest
from pytest import approx

import commonwatt

SCENARIO = """
name = "downloads"

[time]
start = {start}T00:00:00
timezone = "Europe/London"
slots = {slots}
minutes = {minutes}

[market]
horizon = 48

[grid]
retail = {{ file = "agile-rates.csv", column = "Agile Import price"{gaps} }}
feed_in = {{ file = "agile-rates.csv", column = "Agile Export price"{gaps} }}

[sfc]
demand = 2

[[ru]]
name = "home"
count = 3
generation = {{ file = "enphase-report.csv", column = "Energy Produced", timezone = "Europe/Amsterdam" }}
load = {{ file = "enphase-report.csv", column = "Energy Consumed", timezone = "Europe/Amsterdam" }}
"""


@pytest.fixture
def scenario(exports, tmp_path):
    for name in ("agile-rates.csv", "enphase-report.csv"):
        shutil.copyfile(exports / name, tmp_path / name)

    def scenario(**settings):
        path = tmp_path / "scenario.toml"
        path.write_text(SCENARIO.format(**settings), encoding="utf-16")
        return path

    return scenario


def test_the_tariffs_missing_autumn_hour_is_reported(scenario):
    with pytest.raises(
        commonwatt.InputError, match=r"gap from 2023-10-29 01:00\+00:00 to 2023-10-29 02:00\+00:00"
    ):
        commonwatt.load(scenario(start="2023-03-25", slots=220 * 48, minutes=30, gaps=""))


def test_with_the_gap_filled_every_slot_balances(scenario, tmp_path):
    path = scenario(start="2023-03-25", slots=220 * 24, minutes=60, gaps=', gaps = "hold"')
    result = commonwatt.run(commonwatt.load(path), out=tmp_path / "run", trace=False)
    with (tmp_path / "run" / "slots.csv").open(encoding="utf-8") as file:
        slots = {row["start"]: row for row in csv.DictReader(file)}

    def column(name):
        return [float(row[name]) for row in slots.values()]

    supplied = [bought + grid for bought, grid in zip(column("bought_kwh"), column("grid_kwh"), strict=True)]
    assert supplied == approx([2] * 220 * 24, abs=1e-6)
    assert min(column("retail")) < 0 < sum(column("bought_kwh"))
    assert list(result.summary["filled_slots"].values()) == [1, 1]
    assert result.summary["degraded_slots"] == 0
    assert [sum(start.startswith(day) for start in slots) for day in ("2023-03-26", "2023-10-29")] == [23, 25]

    with (tmp_path / "agile-rates.csv").open(encoding="utf-8") as file:
        published = {row[0]: row[2] for row in csv.reader(file)}
    for start, day, hour in (
        ("2023-03-26T02:00:00+01:00", "26/03/2023", "02"),
        ("2023-10-29T02:00:00+00:00", "29/10/2023", "02"),
    ):
        halves = [float(published[f"{day} {hour}:{minute}"]) for minute in ("00", "30")]
        assert float(slots[start]["retail"]) == approx(sum(halves) / 2)
