"""Merged cells, and workbooks that count days from 1904."""

import struct
from datetime import datetime, time

import pytest
from pytest import approx

from commonwatt.series.formats.workbook_process import epoch_of
from tests.series.layouts import merged_workbook

TIMES = [datetime(2024, 6, 13, hour) for hour in range(4)]


def sheet(heading, *columns, merges=(), above=()):
    """Under `heading`, the times and then each column."""
    return merged_workbook([*above, heading, *zip(TIMES, *columns, strict=True)], *merges)


@pytest.mark.parametrize(
    ("unit", "keys", "expected"),
    [
        ("p/kWh", {"kind": "price"}, [6, 6, 6, 9]),
        ("kW", {}, [6, 6, 6, 9]),
        ("kWh", {}, [2, 2, 2, 9]),
        ("kWh", {"cumulative": True, "gaps": "zero"}, [1, 1, 1, 0]),
    ],
)
@pytest.mark.parametrize("value", [6, "6,0"])
def test_a_merged_level_holds_in_every_row_and_merged_energy_counts_once(read, unit, keys, expected, value):
    content = sheet(["Time", unit], [value, None, None, 9], merges=["B2:B4"])
    assert read(content, slots=4, **keys).values == approx(expected)


def test_energy_merged_over_two_registers_counts_once(read):
    content = sheet(["Time", "Day (kWh)", "Night (kWh)"], [1, 2, 3, 4], [5, None, 7, 8], merges=["B3:C3"])
    assert read(content, slots=4, column=["Day", "Night"], gaps="zero").values.tolist() == [6, 2, 10, 12]


@pytest.mark.parametrize(("column", "factor"), [("Roof", 0.001), ("Shed", 0.001), ("Peak", 1), ("Low", 1)])
def test_a_heading_over_several_columns_gives_each_its_unit(read, column, factor):
    above, heading = [None, "Energy (Wh)", None, "Power (kW)"], ["Time", "Roof", "Shed", "Peak", "Low"]
    book = sheet(
        heading, *[[100, 200, 50, 70]] * 4, above=[["Report"], above], merges=["A1:E1", "B2:C2", "D2:E2"]
    )
    text = (
        ",Energy (Wh),,Power (kW),\n" + ",".join(heading) + "".join(f"\n{t},100,100,100,100" for t in TIMES)
    )
    for content in (book, text):
        assert read(content, column=column).values[0] == approx(100 * factor)


def test_a_merged_heading_gives_no_unit_to_the_column_beside_it(read):
    content = sheet(
        ["Time", "Roof", "Shed", "Car"], *[[3, 1, 4, 1]] * 3, above=[[None, "Energy (Wh)"]], merges=["B1:C1"]
    )
    assert [read(content, column=name).values[0] for name in ("Shed", "Car")] == approx([0.003, 3])


def test_a_name_merged_over_two_units_means_the_first(read):
    rows = [["Time", "Roof", None], [None, "kWh", "kW"], *([t, 1, 9] for t in TIMES)]
    assert read(merged_workbook(rows, "B1:C1", "A1:A2"), column="Roof").values.tolist() == [1, 1, 1]


def test_merges_that_only_make_cells_bigger_change_nothing(read):
    rows = [
        ["Home"],
        ["Time", None, "kWh"],
        *(row for n, t in enumerate(TIMES) for row in ([t, None, n], [])),
    ]
    merges = [f"{a}{n}:{b}{n + (n > 2)}" for n in (2, 3, 5, 7, 9) for a, b in ("AB", "CD")]
    assert read(merged_workbook(rows, "A1:XFD1", *merges)).values.tolist() == [0, 1, 2]


def test_a_merged_date_is_every_row_s(read):
    rows = [["Date", "Time", "kWh"], *([TIMES[0] if n == 0 else None, time(n), n] for n in range(3))]
    assert read(merged_workbook(rows, "A2:A4")).values.tolist() == [0, 1, 2]


def test_a_rate_merged_over_weekdays_and_weekends_is_for_both(whole):
    rows = [["From", "Weekday (p/kWh)", "Weekend (p/kWh)"], [time(0), 7], [time(12), 21, 14]]
    assert whole(merged_workbook(rows, "B2:C2"))["mean_price"] == approx(13)


@pytest.mark.parametrize(("epoch", "zero"), [(1900, datetime(1899, 12, 30)), (1904, datetime(1904, 1, 1))])
def test_dates_and_midnight_follow_the_workbook_s_epoch(read, epoch, zero):
    serials = [["Time", "kWh"], *([(t - zero).total_seconds() / 86400, n] for n, t in enumerate(TIMES))]
    dates = [["Time", "kWh"], *([t, n] for n, t in enumerate(TIMES))]
    midnight = datetime(1904, 1, 2) if epoch == 1904 else datetime(1900, 1, 1)
    ends = [["Date", "Time", "kWh"], *([TIMES[0], t, n] for n, t in enumerate([time(8), time(16), midnight]))]
    for rows, minutes in ((serials, 60), (dates, 60), (ends, 480)):
        assert read(merged_workbook(rows, epoch=epoch), minutes=minutes).values.tolist() == [0, 1, 2]


@pytest.mark.parametrize(("flag", "epoch"), [(0, 1900), (1, 1904)])
def test_an_old_workbook_s_epoch_is_in_its_first_records(flag, epoch):
    opening = struct.pack("<HHHH", 0x809, 16, 0x600, 5) + bytes(12)
    lookalike = struct.pack("<HHHHH", 0x5C, 6, 0x22, 2, 1 - flag)
    assert epoch_of(bytes(512) + opening + lookalike + struct.pack("<HHH", 0x22, 2, flag)) == epoch
