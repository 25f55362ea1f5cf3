"""Real downloads give the figures that were computed from them independently."""

import pytest
from pytest import approx

from commonwatt.series import Source
from commonwatt.series.report import report

AMSTERDAM, LONDON = {"timezone": "Europe/Amsterdam"}, {"timezone": "Europe/London"}


@pytest.mark.parametrize(
    ("file", "keys", "rows", "minutes", "gaps", "total"),
    [
        ("enphase-report", {"column": "Energy Produced (Wh)", **AMSTERDAM}, 16_296, 60, 0, 10_254.891),
        ("enphase-report", {"column": "energy consumed", **AMSTERDAM}, 16_296, 60, 0, 10_014.152),
        ("pvwatts-hourly", {"column": "AC System Output (W)"}, 8760, 60, 0, 14_088.198),
        ("pvgis-hourly", {"column": "P"}, 8760, 60, 0, 3387.049),
        ("ausgrid-one-home-kw", {"column": "GG", "unit": "kW"}, 17_568, 30, 0, 1296.404),
        ("ausgrid-one-home-kw", {"column": "GC", "unit": "kW"}, 17_568, 30, 0, 5938.369),
        ("ausgrid-day-rows", {"where": {"Consumption Category": "GG"}}, 144, 30, 0, 29.775),
        ("ausgrid-day-rows", {"where": {"Consumption Category": "GC"}}, 144, 30, 0, 50.714),
        ("ausgrid-day-rows", {"where": {"Consumption Category": "CL"}}, 144, 30, 0, 26.221),
        ("lbnl-building-kw", {"unit": "kW"}, 5472, 15, 743, 8519.426),
    ],
)
def test_energy_exports_give_their_totals(exports, file, keys, rows, minutes, gaps, total):
    found = report(Source(file=str(exports / f"{file}.csv"), **keys), "energy").fields
    assert (found["rows"], found["minutes"], found["gaps"], found["warnings"]) == (rows, minutes, gaps, [])
    assert found["total_kwh"] == approx(total, abs=0.00051)


@pytest.mark.parametrize(
    ("file", "keys", "rows", "gaps", "mean"),
    [
        ("agile-rates", {"column": "Agile Import price (p/kWh)", **LONDON}, 19_918, 2, 25.3960),
        ("agile-rates", {"column": "Agile Export price (p/kWh)", **LONDON}, 19_918, 2, 12.7864),
        ("entsoe-day-ahead", {}, 8760, 0, 16.67197),
    ],
)
def test_price_exports_give_their_means(exports, file, keys, rows, gaps, mean):
    found = report(Source(file=str(exports / f"{file}.csv"), **keys)).fields
    assert (found["rows"], found["gaps"], found["warnings"]) == (rows, gaps, [])
    assert found["mean_price"] == approx(mean, abs=0.00005)


def test_a_year_of_rows_without_stamps_is_scaled(exports, read):
    path = exports.parent / "fontana" / "Building_1.csv"
    solar = read(path, "generation", "2016-07-31 23:00", 8760, column="solar_generation", scale=0.004)
    assert solar.values.sum() == approx(7212.5, abs=0.05)
    assert not solar.warnings
