"""numpy and pandas values, wherever a scenario takes numbers and lists."""

import subprocess
import sys
from datetime import time

import numpy as np
import pandas as pd
import pytest

import commonwatt
from commonwatt.simulation.enrolment import inputs_of
from tests.support import community

LONDON = {"time.start": "2024-10-26T22:00:00", "time.timezone": "Europe/London", "time.slots": 6}
"""Six hours, in which the clocks go back."""


def demand(value, **overrides):
    return commonwatt.load(community(slots=3), overrides | {"sfc.demand": value}).demand.tolist()


def test_numpy_numbers_stand_for_every_number():
    given = {
        "seed": np.uint8(7),
        "time.slots": np.int64(3),
        "time.minutes": np.array(30),
        "time.start": np.datetime64("2024-06-01T10:00:00.000000000"),
        "market.offers": np.str_("blind"),
        "market.step": np.float32(0.25),
        "market.horizon": np.int32(2),
        "grid.retail": [np.int64(60), np.float16(50), 40],
        "sfc.demand": np.float64(20),
        "sfc.battery": {"capacity": np.int64(10), "power": np.longdouble(2)},
        "ru.ru1.count": np.int16(2),
        "ru.ru1.k": {"uniform": np.array([90, 150])},
        "ru.ru2.external": np.False_,
        "faults.offline": ({"ru": "ru2", "first": np.int64(1)},),
    }
    plain = given | {key: value.item() for key, value in given.items() if hasattr(value, "item")}
    plain |= {
        "time.start": "2024-06-01T10:00",
        "grid.retail": [60, 50, 40],
        "ru.ru1.k": {"uniform": [90, 150]},
    }
    plain |= {"sfc.battery": {"capacity": 10, "power": 2}, "faults.offline": [{"ru": "ru2", "first": 1}]}
    ours, theirs = (commonwatt.load(community(), each) for each in (given, plain))
    assert list(inputs_of(ours)) == list(inputs_of(theirs))
    for part in ("calendar", "market", "battery", "faults"):
        assert getattr(ours, part) == getattr(theirs, part)


@pytest.mark.parametrize(
    "values",
    [
        (1, 2, 3),
        range(1, 4),
        np.arange(1, 4),
        np.array([1, 2, 3], np.float32),
        np.array([1, 2.0, np.int8(3)], object),
        np.ma.array([1, 2, 3]),
        pd.Series([1, 2, 3], index=[9, 5, 7]),
        pd.Series([1, 2, 3], index=["a", "b", "c"], dtype="Int64"),
        pd.Series([1, 2, 3], dtype="category"),
        pd.Index([1.0, 2.0, 3.0]),
        pd.array([1, 2, 3]),
    ],
    ids=lambda values: type(values).__name__,
)
def test_any_sequence_stands_for_a_list(values):
    assert demand(values) == [1, 2, 3]
    document = community(slots=3, generation=values)
    assert commonwatt.load(document).rus[0].household.generation.tolist() == [1, 2, 3]


def test_a_scenario_keeps_its_values_when_the_callers_change():
    array, series = np.ones(3), pd.Series(1.0, pd.date_range("2024-01-01", periods=3, freq="h"))
    scenario = commonwatt.load(community(slots=3, demand=array, generation=series))
    array[:], series[:] = 9, 9
    (row,) = commonwatt.study(scenario, {"time.timezone": ["Europe/London"], "ru.k": [1]}, solver="memory")
    assert (scenario.demand.tolist(), row["baseline_cost"], row["shifted_kwh"]) == ([1, 1, 1], 180, 0)
    assert row["utility"] == pytest.approx(15 * 8.45 + 3 * 0.01)


HOURS = pd.date_range("2024-01-01", periods=3, freq="h")


@pytest.mark.parametrize(
    ("values", "message"),
    [
        (np.array([1, np.nan, 3]), "value 2 should be from 0 to .* not nan"),
        (np.ma.array([1, 2, 3], mask=[0, 0, 1]), "value 3 .* not nan"),
        (pd.Series([1, None, 3], dtype="Int64"), "value 2 .* not nan"),
        (np.array([1, 2, -3]), "value 3 .* not -3"),
        (np.array([True, False, True]), "value 1 should be a number, not True"),
        (np.array([1j, 2, 3]), "value 1 should be a number"),
        (np.ones((3, 2)), r"value 1 should be a number, not \[1.0, 1.0\]"),
        (np.ones(4), "has 4 values, but"),
        (np.ones(0), "has 0 values, but"),
        (pd.DataFrame({"a": [1, 2, 3]}), "is a DataFrame; give one of its columns"),
        (
            pd.Series([1, np.nan, 3], HOURS, name="kWh"),
            r'the Series "kWh" has a gap from .*\(row 2 has no value',
        ),
        (pd.Series([1, 2], HOURS[:2]), "has a gap from 2024-01-01 02:00"),
        (pd.Series([1, "two", 3], HOURS), 'row 2: "two" is not a number'),
        (pd.Series([True, False, True], HOURS), "row 1: .* is not a number"),
        (pd.Series([1, np.inf, 3], HOURS), "row 2: inf is too large"),
        (pd.Series([1, -2, 3], HOURS), "row 2: energy cannot be negative"),
        (pd.Series(np.nan, HOURS), "no usable values"),
        (pd.Series([1, 2, 3], [HOURS[0], pd.NaT, HOURS[2]]), "row 2: NaT is not a time"),
        (pd.Series([1, 2, 3], HOURS[[0, 1, 1]]), "rows 2 and 3 are for the same time"),
        (pd.Series(1, HOURS + pd.Timedelta(days=9)), "covers 2024-01-10 .* set time.start inside it"),
        ({"series": [1, 2, 3]}, "should be a pandas Series with a time index"),
        ({"series": pd.Series(1, HOURS), "gap": "zero"}, "did you mean 'gaps'"),
        ({"series": pd.Series(1, HOURS), "unit": "c/kWh"}, "not energy or power"),
    ],
)
def test_bad_values_are_refused_with_their_place(values, message):
    with pytest.raises(commonwatt.InputError, match=rf"scenario: \[sfc\] demand: .*{message}"):
        demand(values)


@pytest.mark.parametrize("value", [np.float64(2.5), np.True_, np.array([3]), np.timedelta64(3, "ns")])
def test_a_whole_number_must_still_be_one(value):
    with pytest.raises(commonwatt.InputError, match="slots: should be a whole number"):
        commonwatt.load(None, {"time.slots": value})


def indexes():
    for step, count in (("15min", 48), ("40min", 18), ("2h", 6)):
        utc = pd.date_range("2024-10-26T19:00Z", periods=count, freq=step)
        local = utc.tz_convert("Europe/London")
        yield from (utc, local, utc.tz_convert("Asia/Tokyo").as_unit("s"), local[::-1])
        yield from (pd.Index(map(str, local)), pd.Index([each.to_pydatetime() for each in local], object))
    yield (
        pd.date_range("2024-10-26T19:00Z", periods=48, freq="15min")
        .tz_convert("Europe/London")
        .tz_localize(None)
    )
    yield pd.date_range("2024-10-25", periods=5, freq="D")
    yield pd.Index([time(hour) for hour in range(24)])


@pytest.mark.parametrize("index", list(indexes()))
@pytest.mark.parametrize(
    ("key", "unit"), [("sfc.demand", "kWh"), ("sfc.demand", "W"), ("grid.retail", "c/kWh")]
)
def test_a_series_with_a_time_index_is_fitted_as_its_file_is(index, key, unit, tmp_path):
    series = pd.Series(np.random.default_rng(0).uniform(20, 40, len(index)), index, name="value")
    series.to_csv(tmp_path / "data.csv", index_label="time")
    forms = (
        {"file": tmp_path / "data.csv", "unit": unit},
        {"series": series, "unit": unit} if unit == "W" else series,
    )
    file, ours = (
        getattr(commonwatt.load(community(), LONDON | {key: each}), key.split(".")[1]) for each in forms
    )
    assert ours.tolist() == file.tolist()


def test_energy_is_added_and_prices_are_averaged():
    series = pd.Series([10, 20, 30, 40, 50, 60], pd.date_range("2024-01-01", periods=6, freq="30min"))
    scenario = commonwatt.load(community([series] * 3, 3, demand=series), {"grid.retail": series})
    assert scenario.demand.tolist() == [30, 70, 110]
    assert scenario.retail.tolist() == scenario.rus[0].household.k.tolist() == [15, 35, 55]


def test_periods_and_intervals_give_their_own_ends():
    assert demand(pd.Series([48], pd.period_range("2024-01-01", periods=1, freq="D"))) == [2, 2, 2]
    assert demand(
        pd.Series([4, 5], pd.IntervalIndex.from_breaks(HOURS[0] + pd.to_timedelta([0, 2, 3], "h")))
    ) == [2, 2, 5]


def test_a_files_keys_settle_what_a_series_leaves_open():
    holed = pd.Series([1, np.nan, 3], HOURS)
    assert demand({"series": holed, "gaps": "interpolate", "scale": np.int64(2)}) == [2, 4, 6]
    assert demand({"series": holed.fillna(2), "stamp": "end", "gaps": "zero"}) == [2, 3, 0]
    assert demand({"series": holed.fillna(2), "timezone": "+01:00", "gaps": "zero"}) == [2, 3, 0]
    counter = pd.Series([100, 101, 103, 106], pd.date_range("2024-01-01", periods=4, freq="h"))
    assert demand({"series": counter, "cumulative": True}) == [1, 2, 3]
    filled = commonwatt.simulate(community(slots=3, demand={"series": holed, "gaps": "hold"}))
    assert filled.summary["filled_slots"] == {"[sfc] demand": 1}


def test_a_unit_in_the_name_is_not_applied_but_warned_of(caplog):
    series = pd.Series([1000, 2000, 3000], HOURS, name="Energy (Wh)")
    assert demand({"series": series, "unit": "Wh"}) == [1, 2, 3] and not caplog.text
    assert demand(series / 1000) == [1, 2, 3]
    assert "read as kWh, though its name says Wh" in caplog.text


def test_pandas_is_not_needed():
    code = "import sys; sys.modules['pandas'] = None; import commonwatt, numpy as np\n"
    code += "print(commonwatt.study(None, {'sfc.demand': np.array([50])}, solver='memory')[0]['price'])"
    assert float(subprocess.check_output([sys.executable, "-c", code])) == pytest.approx(25.45)
