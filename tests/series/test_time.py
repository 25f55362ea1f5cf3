"""Stamps, shapes and clock changes."""

from datetime import date, timedelta
from itertools import pairwise

import pytest
from pytest import approx

from commonwatt.errors import InputError

BERLIN = "Europe/Berlin"


def rows(*stamps, head="Time,kWh"):
    return "\n".join([head, *(f"{stamp},{number}" for number, stamp in enumerate(stamps, 1))])


@pytest.mark.parametrize(
    ("head", "form"),
    [
        *(
            ("Time", form)
            for form in (
                "2024-06-13T0{0}:00:00",
                "2024-06-13T0{0}:00:00.000Z",
                "2024-06-13 0{2}:00+02:00",
                "2024-06-13 0{2}:00:00 +0200",
                "2024-06-13 0{1}:00 BST",
                "2024-06-13 0{2}:00:00 CEST+0200",
                "13.06.2024 0{2}:00 MESZ +02:00",
                "2024-06-13T0{2}:00:00CEST+0200",
                "2024-06-13 0{2}:00 CEST (UTC+2)",
                "13.06.2024 kl. 0{0}.00",
                "2024-06-13T0{2}:00:00+02:00[Europe/Paris]",
                "2024-06-13 0{2}:00 Europe/Paris",
                "2024/6/13 {0}:00",
                "13/06/2024 0{0}:00",
                "6/13/24 {0}:00 AM",
                "13.06.24 0{0}.00",
                "13-Jun-2024 0{0}:00",
                '"Thu, June 13, 2024 {0}:00"',
                "20240613:0{0}00",
                "20240613T0{0}0000Z",
                "202406130{0}00",
                "202406130{0}",
                "{epoch}",
                "{epoch}000",
                "{excel:.5f}",
                "13.06.2024 0{0}:00 - 13.06.2024 0{1}:00",
                "13.06.2024 0{0}:00 – 0{1}:00",
                "2024-06-13 0{0}:00-0{1}:00",
                "2024-06-13 0{0}:00 - 0{0}:59",
                "2024-06-13T0{0}:00Z/2024-06-13T0{1}:00Z",
                "2024-06-13 0{0}:00:0{0}",
                "2024-06-13 0{0}:59:59",
                "06/13 0{0}:00",
                "13 Jun 0{0}:00",
                "0{0}:00",
            )
        ),
        ("Time (CET/CEST)", "2024-06-13 0{2}:00"),
        ("Time (UTC+1)", "2024-06-13 0{1}:00"),
        ("Time zone: Europe/Paris\nTime", "2024-06-13 0{2}:00"),
        ("Interval ending", "2024-06-13 0{1}:00"),
        ("Date,Time", "13/06/2024,0{0}:00"),
        ("Time,Date", "0{0}:00,2024-06-13 00:00:00"),
        ("Date,Time", "20240613,0{0}00"),
        ("Date,Time", "2024-06-13,0{0}:00-0{1}:00"),
        ("Date,Start time,End time", "2024-06-13,0{0}:00,0{0}:59"),
        ("Date,Hour", "2024-06-13,{0}"),
        ("Date,Hour ending", "2024-06-13,{1}"),
        ("Year,Month,Day,Hour,Minute", "2024,6,13,{0},0"),
        ("Month,Day,Hour", "6,13,{0}"),
        ("Month,Day,Hour", "June,13,{0}"),
        ("Date,Hours", "2024-06-13,0{0} - 0{1}"),
        ("Time", "06/13 0{2}:00+02:00"),
        ("From,To", "2024-06-13 0{0}:00,2024-06-13 0{1}:00"),
        ("Local time,Time UTC", "2024-06-13 0{1}:00,2024-06-13 0{0}:00"),
        ("Exported,Time", "2024-07-01 09:30,2024-06-13 0{0}:00"),
        ("Time,Offset", "2024-06-13 0{2}:00,+02:00"),
        ("Meter ID,Time", "1234567890123,2024-06-13 0{0}:00"),
    ],
)
@pytest.mark.parametrize("newest_first", [False, True])
def test_forms_of_stamp_give_the_same_hours(read, head, form, newest_first):
    stamps = [
        form.format(h, h + 1, h + 2, epoch=1718236800 + 3600 * h, excel=45456 + h / 24) for h in range(4)
    ]
    lines = [f"{stamp},{value}" for stamp, value in zip(stamps, (5, 1, 2, 3), strict=True)]
    content = "\n".join([f"{head},kWh", *(lines[::-1] if newest_first else lines)])
    assert read(content, start="2024-06-13 01:00").values.tolist() == [1, 2, 3]


def test_a_date_that_reads_both_ways_needs_the_key(read):
    content = rows("01/02/2024 00:00", "01/02/2024 01:00")
    with pytest.raises(InputError, match=r'line 2.*date_order = "day-first" or date_order = "month-first"'):
        read(content)
    assert read(content, start="2024-01-02", slots=2, date_order="month-first").values.tolist() == [1, 2]


@pytest.mark.parametrize(("second", "start"), [("02/02/2024", "2024-02-01"), ("01/03/2024", "2024-01-02")])
def test_consecutive_days_settle_the_order_and_say_so(read, second, start):
    series = read(rows("01/02/2024 23:00", f"{second} 00:00"), start=f"{start} 23:00", slots=2)
    assert series.values.tolist() == [1, 2]
    assert any("`date_order`" in note for note in series.notes)


def test_stamps_that_cannot_be_read_are_not_ignored(read):
    content = rows("13 März 2024 00:00", "13 März 2024 01:00", "13 März 2024 02:00")
    with pytest.raises(InputError, match=r'line 2.*time_column = "none"'):
        read(content)
    assert read(content, time_column="none").values.tolist() == [1, 2, 3]


def test_two_unrelated_columns_of_times_need_the_key(read):
    content = rows(
        *(f"2024-06-13 0{h}:00,2024-06-14 0{h}:07" for h in range(3)), head="Measured,Uploaded,kWh"
    )
    with pytest.raises(InputError, match='"Measured", "Uploaded" all hold times; set `time_column`'):
        read(content)
    assert read(content, time_column="measured").values.tolist() == [1, 2, 3]


def test_keys_settle_an_ambiguous_zone_and_an_unrecognised_hour(read):
    chicago = rows(*(f"2024-01-13 0{hour}:00 CST" for hour in range(3)))
    with pytest.raises(InputError, match="ambiguous zone; set `timezone`"):
        read(chicago)
    assert read(chicago, start="2024-01-13 06:00", timezone="America/Chicago").values.tolist() == [1, 2, 3]
    polish = rows(*(f"2024-06-13,{hour}" for hour in range(3)), head="Data,Godzina,kWh")
    with pytest.raises(InputError, match=r'"Godzina".*`time_column`'):
        read(polish, column="kWh")
    assert read(polish, time_column="Godzina").values.tolist() == [1, 2, 3]


def test_24_00_without_00_00_marks_ends(read):
    content = rows("2024-06-13 22:00", "2024-06-13 23:00", "2024-06-13 24:00")
    assert read(content, start="2024-06-13 21:00").values.tolist() == [1, 2, 3]
    assert read(content, start="2024-06-13 22:00", stamp="start").values.tolist() == [1, 2, 3]


def test_stamps_from_one_to_midnight_are_queried(read, whole):
    content = rows(*(f"2024-06-13 {h:02}:00" for h in range(1, 24)), "2024-06-14 00:00")
    assert 'stamp = "end"' in whole(content, cumulative=False)["warnings"][0]
    assert read(content, stamp="end").values.tolist() == [1, 2, 3]


@pytest.mark.parametrize(
    ("day", "clock", "keys"),
    [
        ("2024-03-31", ["00:00", "01:00", "03:00", "04:00"], {}),
        ("2024-03-31", ["01:00", "03:00", "04:00", "05:00"], {"stamp": "end"}),
        ("2024-03-31", ["01:00", "02:00", "04:00", "05:00"], {"stamp": "end"}),
        ("2024-03-31", ["00:00 - 01:00", "01:00 - 02:00", "03:00 - 04:00", "04:00 - 05:00"], {}),
        ("2024-03-31", ["00:00 - 01:00", "01:00 - 03:00", "03:00 - 04:00", "04:00 - 05:00"], {}),
        ("2024-10-27", ["00:00", "01:00", "02:00", "02:00", "03:00"], {}),
        ("2024-10-27", ["01:00", "02:00", "02:00", "03:00", "04:00"], {"stamp": "end"}),
        ("2024-10-27", ["01:00", "02:00", "03:00", "03:00", "04:00"], {"stamp": "end"}),
        ("2024-10-27", ["00:00 - 01:00", "01:00 - 02:00", "02:00 - 02:00", "02:00 - 03:00"], {}),
        ("2024-10-27", ["00:00 - 01:00", "01:00 - 02:00", "02:00 - 03:00", "02:00 - 03:00"], {}),
    ],
)
@pytest.mark.parametrize("newest_first", [False, True])
def test_local_clocks_run_through_their_changes(read, day, clock, keys, newest_first):
    head, *lines = rows(*(f"{day} {time}" for time in clock)).split("\n")
    content = "\n".join([head, *(lines[::-1] if newest_first else lines)])
    series = read(content, start=day, slots=len(clock), zone=BERLIN, **keys)
    assert series.values.tolist() == list(range(1, len(clock) + 1))


def test_a_repeated_hour_in_another_zone_names_the_key_even_if_its_values_agree(read):
    content = "".join(f"2024-10-27 0{hour}:00,0\n" for hour in (1, 2, 2, 3))
    with pytest.raises(InputError, match=r"lines 2 and 3 .*clocks went back.*`timezone`"):
        read(content, start="2024-10-27 01:00")


def test_a_skipped_hour_in_another_zone_is_queried(whole):
    found = whole(rows(*(f"2024-03-31 0{hour}:00" for hour in (0, 1, 3, 4))))
    assert "clocks went forward" in found["warnings"][0]


def test_a_value_in_the_skipped_hour_shows_that_the_zone_is_wrong(read):
    content = rows(*(f"2024-03-31 0{hour}:00" for hour in range(4)))
    with pytest.raises(InputError, match=r'line 4.*timezone = "UTC\+01:00"'):
        read(content, start="2024-03-31", zone=BERLIN)
    assert read(content, start="2024-03-31", zone=BERLIN, timezone="UTC+01:00").values.tolist() == [1, 2, 3]
    assert "line 4" in read(content.replace(",3", ",0"), start="2024-03-31", zone=BERLIN).warnings[0]


def test_a_repeated_hour_given_once_is_a_gap(read):
    content = rows(*(f"2024-10-27 0{h}:00,2024-10-27 0{h + 1}:00" for h in range(4)), head="From,To,c/kWh")
    with pytest.raises(InputError, match=r"gap from 2024-10-27 02:00\+01:00 to 2024-10-27 03:00\+01:00"):
        read(content, "price", "2024-10-27", 5, zone=BERLIN)


def test_numbered_periods_count_on_through_a_clock_change(read):
    content = rows(*(f"2024-10-27,{period}" for period in range(1, 51)), head="Date,Settlement Period,c/kWh")
    assert read(content, "price", "2024-10-27", 50, 30, "Europe/London").values.tolist() == list(range(1, 51))


@pytest.mark.parametrize(
    "labels",
    [
        [f"{h}:00" for h in range(24)],
        [f"{h % 24}:00" for h in range(1, 25)],
        [f"{h:02}:00" for h in range(1, 25)],
        [f"{h:02}:00-{h + 1:02}:00" for h in range(24)],
        [str(h) for h in range(1, 25)],
        [f"{h:02}-{h + 1:02}" for h in range(24)],
        [f"H{h}" for h in range(24)],
        None,
    ],
)
def test_a_row_per_day(read, labels):
    days = [f"2024-06-{13 + d},{','.join(str((7 * h + d) % 10) for h in range(24))}" for d in range(2)]
    content = "\n".join(
        [f"Date,{','.join(labels)},Total", *(f"{day},99" for day in days)] if labels else days
    )
    assert read(content, slots=48).values.tolist() == [(7 * h + d) % 10 for d in range(2) for h in range(24)]


def test_several_meters_need_where(read):
    content = rows(
        *(f"2024-06-13 0{h}:00,{meter}" for h in range(3) for meter in ("007", "8")), head="Time,Meter,kWh"
    )
    with pytest.raises(InputError, match=r'lines 2 and 3.*where = \{ "Meter" = "007" \}'):
        read(content, column="kWh")
    with pytest.raises(InputError, match='"Meter" holds "007", "8"'):
        read(content, where={"meter": 9})
    assert read(content, where={"meter": 7}).values.tolist() == [1, 3, 5]


def typical_year(stamp, hours=range(24)):
    days = (date(2001, 1, 1) + timedelta(n) for n in range(365))
    return "\n".join(
        f"{stamp(day, hour)},{day.month * 100 + day.day + hour / 100}" for day in days for hour in hours
    )


def test_a_typical_year_wraps_keeps_standard_time_and_fills_the_leap_day(read):
    content = "Month,Day,Hour,Wh\n" + typical_year(lambda day, hour: f"{day.month},{day.day},{hour}")
    values = read(content, start="2023-12-31 23:00", slots=24 * 200, zone=BERLIN).values * 1000
    assert values[:2] == approx([1231.23, 101.00])
    assert values[1 + 24 * 58 :: 24][:3] == approx([228, 228, 301])
    assert values[1 + 24 * 182] == approx(701)


def test_a_typical_year_stamped_by_its_ends_has_no_gap(read, whole):
    content = "Time,Wh\n" + typical_year(lambda day, hour: f"{day:%m/%d} {hour:02}:00", range(1, 25))
    assert read(content, start="2023-02-28 23:00", slots=2).values * 1000 == approx([228.24, 301.01])
    found = whole(content, cumulative=False)
    assert (found["rows"], found["gaps"]) == (8760, 0)


def test_a_typical_year_may_keep_the_years_of_its_months(read):
    content = "time(UTC),Wh\n" + typical_year(
        lambda day, hour: f"{2005 + day.month * 5 % 7}{day:%m%d}:{hour:02}00"
    )
    assert read(content, start="2030-06-30 23:00", slots=2).values * 1000 == approx([630.23, 701])


def test_a_typical_day_follows_the_local_clock(read):
    content = "From,To,Price (p/kWh)\n07:00,23:00,30\n23:00,07:00,10\n"
    prices = read(content, "price", "2024-03-30", 47, zone="Europe/London").values.tolist()
    assert prices == [10] * 7 + [30] * 16 + [10] * 7 + [30] * 16 + [10]


def test_days_and_months_keep_their_own_lengths(read):
    days = read("2024-03-30,24\n2024-03-31,23\n", start="2024-03-30", slots=47, zone=BERLIN)
    months = read("2023-01-01,31\n2023-02-01,28\n", start="2023-01-01", slots=59, minutes=1440)
    assert days.values == approx(1) and months.values == approx(1)


def test_a_meter_that_changes_its_interval_has_no_gaps(read):
    hourly = [f"2024-06-13 {h:02}:00,4" for h in range(8)]
    quarters = [f"2024-06-13 {h:02}:{m:02},1" for h in range(8, 12) for m in range(0, 60, 15)]
    assert read("\n".join(hourly + quarters), slots=12).values.tolist() == [4] * 12


def test_power_sampled_past_the_hour_stands_for_that_hour(read):
    assert read(rows(*(f"20240613:0{h}11" for h in range(3)), head="time,kW")).values.tolist() == [1, 2, 3]


@pytest.mark.parametrize(
    ("clock", "head"),
    [
        (["00:00", "01:00", "02:00", "04:00", "05:00"], "Time"),
        (["00:00", "02:00", "03:00", "04:00", "05:00"], "Time"),
        (["12:00 AM", "1:00 AM", "2:00 AM", "4:00 AM", "5:00 AM"], "Time"),
        (["00:00,00:59", "01:00,01:59", "02:00,02:59", "04:00,04:59", "05:00,05:59"], "Start,End"),
        (["00:00,01:00", "01:00,02:00", "02:00,04:00", "04:00,05:00", "05:00,06:00"], "Start,End"),
        (["00:00 to 01:00", "01:00 to 02:00", "02:00 to 03:00", "04:00 to 05:00", "05:00 to 06:00"], "Time"),
    ],
)
def test_a_02_00_row_stands_for_the_hour_that_is_missing_beside_it(read, clock, head):
    content = rows(*(f"2025-03-09,{time}" for time in clock), head=f"Date,{head},kWh")
    series = read(content, start="2025-03-09", slots=5, zone="America/Chicago", cumulative=False)
    assert (series.values.tolist(), series.warnings) == ([1, 2, 3, 4, 5], ())


@pytest.mark.parametrize(
    "form",
    [
        *("{d} Kl. {a:02}-{b:02}", "{d} kl {a:02}–{b:02}", "{d} klo {a}-{b}", "{d} {a:02}-{b:02}"),
        *(
            "{d} {a:02} - {b:02}",
            "{d} {a:02}-{b:02} Uhr",
            "{d} {a}h-{b}h",
            "{d} kl. {a:02}.00-{b:02}.00",
            "{d},ore {a:02}-{b:02}",
            "{d} kl. {a:02}:00-{b:02}:00",
        ),
        *("{d},Kl. {a:02}-{b:02}", "{d},{a:02}-{b:02}", "{d},{a}-{b}", "{d},{a:02}:00 - {b:02}:00 Uhr"),
    ],
)
@pytest.mark.parametrize(
    ("day", "hours"), [("2025-03-30", [0, 1, *range(3, 24), 0]), ("2025-10-26", [0, 1, 2, *range(2, 24), 0])]
)
def test_ranges_of_whole_hours_run_through_the_clock_changes(read, form, day, hours):
    stamps = [form.format(d=day, a=a, b=b) for a, b in pairwise(hours)]
    content = rows(*stamps, head="Dato,Time,øre/kWh" if "," in form else "Dato,øre/kWh")
    prices = read(content, "price", day, len(stamps), zone="Europe/Oslo").values
    assert prices.tolist() == list(range(1, len(stamps) + 1))


def test_a_typical_year_with_nothing_left_to_show_is_refused(whole):
    with pytest.raises(InputError, match="no usable values"):
        whole("Month,Day,Hour,Value\n2,28,22,1\n2,28,23,2\n2,29,0\n")


@pytest.mark.parametrize("stamp", ["46,477.{}", "46 477,{}", "46\u00a0477,{}", "1.736.726.40{}"])
def test_a_count_of_days_or_seconds_with_thousands_marks_is_not_ignored(whole, stamp):
    with pytest.raises(InputError, match="is not a date or time that can be read"):
        whole("Time;kWh\n" + "".join(f"{stamp.format(n)};1\n" for n in range(3)), column=2)
