"""Tariffs as they are published. 13 January 2025 is a Monday."""

import json
from datetime import timedelta

import numpy as np
import pandas as pd
import pytest
from pytest import approx

import commonwatt
from commonwatt.errors import InputError
from tests.series.layouts import START, entsoe, entsoe_series

WEEKDAY, WEEKEND = [10] * 7 + [30] * 15 + [10] * 2, [8] * 24


@pytest.fixture
def prices(read):
    def prices(content, slots=24, start="2025-01-13 00:00", **keys):
        return read(content, "price", start, slots, **keys).values.tolist()

    return prices


@pytest.mark.parametrize(
    ("rows", "keys", "expected"),
    [
        ("00:00,14\n05:00,31", {}, [14] * 5 + [31] * 19),
        ("07:00,30\n22:00,10", {}, WEEKDAY),
        ("22:00,10\n07:00,30", {}, WEEKDAY),
        ("00:00,10\n07:00,30\n22:00,10\n24:00,10", {}, WEEKDAY),
        ("07:00,10\n22:00,30", {"stamp": "end"}, WEEKDAY),
        ("07:00,10\n22:00,30\n24:00,10", {}, WEEKDAY),
        ("00:00,9\n01:00,8\n02:00,7\n20:00,6", {}, [9, 8] + [7] * 18 + [6] * 4),
        ("06:00,25", {}, [25] * 24),
    ],
)
def test_a_rate_lasts_until_the_next_and_the_last_until_the_first(prices, rows, keys, expected):
    assert prices(f"Time,p/kWh\n{rows}\n", **keys) == expected


@pytest.mark.parametrize("rows", ["07:00,22:00,30\n22:00,,10", "07:00,21:59,30\n22:00,06:59,10"])
def test_a_day_s_last_rate_runs_past_midnight(prices, rows):
    assert prices(f"From,To,p/kWh\n{rows}\n") == WEEKDAY


def test_rates_may_start_at_numbered_hours(prices):
    assert prices("Hour,p/kWh\n0,10\n7,30\n22,10\n") == WEEKDAY


def test_an_hour_missing_from_a_day_of_hourly_prices_is_still_a_gap(prices):
    with pytest.raises(InputError, match=r'gap from 2025-01-13 09:00.*set gaps = "hold"'):
        prices("Time,p/kWh\n" + "".join(f"{hour:02}:00,{hour + 5}\n" for hour in range(24) if hour != 9))


@pytest.mark.parametrize(
    "content",
    [
        "Days,From,To,p/kWh\nMon-Fri,07:00,22:00,30\nMon-Fri,22:00,07:00,10\nSat-Sun,00:00,24:00,8",
        "Day type,Start,p/kWh\nWeekend,00:00,8\nWeekdays,07:00,30\nWeekdays,22:00,10",
        "Tage;Von;Bis;ct/kWh\nMo–Fr;07:00;22:00;30\nMo–Fr;22:00;07:00;10\nSa, So;00:00;00:00;8",
        "When,Hours,p/kWh\nMonday to Friday,07:00-22:00,30\nMonday to Friday,22:00-07:00,10\n"
        "Saturday & Sunday,00:00-24:00,8",
        "From,To,Weekday (p/kWh),Weekend (p/kWh)\n,,-,-\n07:00,22:00,30,8\n22:00,07:00,10,8",
        "Name,Days,From,p/kWh\nPeak,Weekdays,07:00,30\nNight,Weekdays,22:00,10\nWeekend,Weekends,00:00,8",
        "Prices in p/kWh\n"
        + "\n".join(
            ",".join(map(str, row))
            for row in (
                ["Day", *(f"{h}:00" for h in range(24))],
                ["Weekday", *WEEKDAY],
                ["Weekend", *WEEKEND],
            )
        ),
        "Time,Sat-Sun p/kWh,Mon-Fri p/kWh\n07:00,8,30\n22:00,8,10",
        "Day,Time,p/kWh\n"
        + "".join(
            f"{day},{hour:02}:00,{price}\n"
            for n, day in enumerate(["Mon", "Tue", "Wed", "Thu", "Fri", "Sat", "Sun"])
            for hour, price in enumerate(WEEKDAY if n < 5 else WEEKEND)
        ),
        json.dumps(
            [
                {"days": days, "start": start, "price_ct_per_kwh": price}
                for days, start, price in [
                    ("weekday", "07:00", 30),
                    ("weekday", "22:00", 10),
                    (["Sat", "Sun"], "00:00", 8),
                ]
            ]
        ),
    ],
)
def test_weekday_and_weekend_rates_follow_the_week(prices, whole, content):
    assert prices(content, 168, "2025-01-16 00:00") == WEEKDAY * 2 + WEEKEND * 2 + WEEKDAY * 3
    assert whole(content)["mean_price"] == approx(np.mean(WEEKDAY * 5 + WEEKEND * 2))


def test_a_week_follows_the_local_clock(prices):
    content = "Days,p/kWh\nMon-Fri,30\nSat-Sun,8\n"
    assert prices(content, 49, "2025-03-28 23:00", zone="Europe/Berlin") == [30] + [8] * 47 + [30]


def test_days_that_are_left_out_or_given_twice_are_refused(prices):
    rows = "Days,From,To,p/kWh\nMon-Fri,00:00,07:00,10\nMon-Fri,07:00,24:00,30\n"
    with pytest.raises(InputError, match="gap from 2025-01-18 00:00"):
        prices(rows, 168)
    with pytest.raises(InputError, match="lines 3 and 4 overlap"):
        prices(rows + "All days,16:00,19:00,40\n")


@pytest.mark.parametrize("days", ["Sat-Sun and holidays", "samedi", "Winter weekends"])
def test_days_that_cannot_be_read_are_not_taken_for_every_day(prices, days):
    with pytest.raises(InputError, match=f'line 3, column "Days": "{days}" is not days of the week'):
        prices(f"Days,From,p/kWh\nMon-Fri,07:00,30\n{days},00:00,8\n")


def test_rows_picked_by_their_days_stand_for_every_day(prices):
    rows = "Days,From,To,p/kWh\nMon-Fri,00:00,24:00,30\nSat-Sun,00:00,24:00,8\n"
    assert prices(rows, 168, where={"Days": "Mon-Fri"}) == [30] * 168


@pytest.mark.parametrize(
    "content",
    [
        *(
            f"From,To,p/kWh\n2024-07-01,2024-10-01,20\n2024-10-01,2025-01-14,25\n2025-01-14,{end},30\n"
            for end in ("", "null", "9999-12-31", "31.12.2999", "ongoing")
        ),
        "From,To,p/kWh\n2025-01-14,,30\n2024-10-01,2025-01-13,25\n",
        "From,To,p/kWh\n2024-10-01,,25\n2025-01-14,,30\n",
        "Valid from,p/kWh\n2024-09-01,20\n2024-10-01,25\n2025-01-14,30\n",
        "Start date,Start time,End date,End time,p/kWh\n2024-10-01,00:00,2025-01-14,00:00,25\n2025-01-14,00:00,,,30\n",
        '[{"from": 1727740800, "to": 1736812800, "price": 25}, {"from": 1736812800, "to": null, "price": 30}]',
    ],
)
def test_a_rate_with_no_end_lasts_through_any_run(prices, whole, content):
    assert prices(content, 48) == [25] * 24 + [30] * 24
    assert prices(content, 2, "2031-06-01 00:00") == [30, 30]
    assert whole(content, unit="p/kWh")["end"] is None


def test_one_rate_with_no_end_starts_when_it_says(prices):
    content = '[{"valid_from": "2025-01-13T06:00:00Z", "valid_to": null, "value_inc_vat": 24.5}]'
    assert prices(content, 3, "2026-01-01 00:00") == [24.5] * 3
    with pytest.raises(InputError, match="gap from 2025-01-13 00:00"):
        prices(content)


def test_energy_with_no_end_is_refused(whole):
    with pytest.raises(InputError, match="line 3: has no end"):
        whole("Start,End,kWh\n2025-01-13 00:00,2025-01-13 01:00,1\n2025-01-13 01:00,,2\n")


def test_entsoe_repeats_a_price_that_is_left_out(prices):
    day = [50, 50, 50, -5.5, *range(60, 77), 90, 90, 90]
    assert prices(entsoe(entsoe_series(day))) == approx(np.array(day) / 10)


def test_entsoe_s_fixed_blocks_leave_a_gap(prices):
    with pytest.raises(InputError, match="line 2 has no value"):
        prices(entsoe(entsoe_series([50, None, 60], curve="A01")), 3)


def test_entsoe_s_hours_go_on_in_quarters(prices):
    quarters = entsoe_series([10, 20, 30, 60] * 24, 15, START + timedelta(1))
    assert prices(entsoe(quarters, entsoe_series([50] * 24)), 48) == approx([5] * 24 + [3] * 24)


def test_entsoe_s_two_auctions_are_blocks(prices):
    content = entsoe(entsoe_series([50] * 24, sequence=1), entsoe_series([70] * 96, 15, sequence=2))
    with pytest.raises(InputError, match=r"set `block`.*sequence 1.*sequence 2"):
        prices(content)
    assert prices(content, block="sequence 2") == approx([7] * 24)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("<position>2<", "<position>9<", "outside 1 to 2"),
        ("<position>2<", "<position>1<", "twice"),
        (">60<", ">n/e<", "not a number"),
        ("PT60M", "P1Y", "<resolution>"),
        ("PT60M", "PT45M", "whole number"),
        ("<end>2025", "<end>0025", "<end>"),
        (">MWH<", ">MAW<", "per MWH"),
        ("price.amount", "quantity", "no prices"),
    ],
)
def test_a_bad_entsoe_document_is_explained(whole, old, new, message):
    with pytest.raises(InputError, match=message):
        whole(entsoe(entsoe_series([50, 60])).replace(old, new))


@pytest.fixture
def retail(write):
    """The retail price that a scenario has with these keys on a spot price of 5 and then 10 cents."""
    spot = str(write(entsoe(entsoe_series([50, 100]))))

    def retail(base=None, **keys):
        overrides = {"time": {"start": "2025-01-13T00:00:00", "slots": 2}, "grid.feed_in": 1}
        return commonwatt.load(
            overrides=overrides | {"grid.retail": ({"file": spot} if base is None else base) | keys}
        )

    return retail


def test_a_price_takes_charges_and_then_tax(retail, write):
    night = {"file": str(write("From,ct/kWh\n01:00,20\n23:00,4\n"))}
    hourly = pd.Series([4.0, 20.0], pd.date_range("2025-01-13", periods=2, freq="h"))
    for add in (night, [4, 20], np.array([4, 20]), hourly, night | {"scale": 0.5, "tax": 100}):
        assert retail(add=add, tax=25).retail.tolist() == approx([11.25, 37.5])
    assert retail(add=14.2, tax=19).retail.tolist() == approx([22.848, 28.798])
    assert retail(add=-2).retail.tolist() == approx([3, 8])
    assert retail({"series": hourly}, tax=50).retail.tolist() == approx([6, 30])


def test_check_shows_the_price_with_its_charges(retail):
    (reading,) = retail(add=10, tax=0.19).readings.values()
    assert "mean 7.5000 cents per kWh; with `add` and 0.19% tax, mean 17.533" in reading.description
    assert reading.warnings == ("`tax` is in per cent, so 0.19 is not 19%",)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        *(({"tax": tax}, "tax: should be per cent") for tax in ("19%", True, float("nan"), -100, [19])),
        ({"add": "high"}, "retail add: should be a number"),
        ({"add": [1]}, "retail add: has 1 values"),
        ({"add": {"file": "gone.csv"}}, "retail add: gone.csv: no such file"),
        ({"add": 1e6, "tax": 1000}, "should be within"),
        ({"base": {}, "add": 3}, "need a price to start from"),
        ({"taxes": 19}, "taxes.*tax"),
    ],
)
def test_bad_charges_are_explained(retail, keys, message):
    with pytest.raises(InputError, match=message):
        retail(**keys)


def test_only_a_price_takes_charges():
    with pytest.raises(InputError, match="demand: only a price takes"):
        commonwatt.load(overrides={"sfc.demand": {"uniform": [1, 2], "add": 1}})
