"""What stands beside the values, and is not theirs: another table, another field's unit, a repeated row."""

import json
from datetime import timedelta

import numpy as np
import pytest
from pytest import approx

from commonwatt.errors import InputError
from tests.series.layouts import START, load, side_by_side, solar, stamps, table

LOAD = load()
SPOT = np.round(40 + 60 * LOAD, 1)
TIMES = [stamp.isoformat() for stamp in stamps(72)]


def records(around=None, **fields):
    rows = [
        {"time": time} | {k: v if isinstance(v, str) else v[n] for k, v in fields.items()}
        for n, time in enumerate(TIMES)
    ]
    return json.dumps((around or {}) | {"data": rows})


@pytest.mark.parametrize("lengths", [(10, 72), (72, 10), (70, 72), (72, 72)])
@pytest.mark.parametrize("gap", ["", ","])
def test_tables_side_by_side_each_have_their_own_rows(whole, lengths, gap):
    left, right = lengths
    later = table("Shed (Wh)", LOAD[:right] * 1000, minutes=15, start=START + timedelta(40))
    content, opens = side_by_side(table("Roof (kWh)", LOAD[:left]), later, gap=gap), 3 + len(gap)
    assert whole(content, column="Roof")["total_kwh"] == approx(LOAD[:left].sum())
    for keys in ({"column": "Shed"}, {"time_column": opens}, {"time_column": opens, "column": opens + 1}):
        found = whole(content, **keys)
        assert (found["total_kwh"], found["minutes"]) == (approx(LOAD[:right].sum()), 15)
    with pytest.raises(InputError, match="side by side"):
        whole(content)


def test_one_table_s_values_are_not_put_on_a_shorter_one_s_stamps(whole):
    with pytest.raises(InputError, match="different tables"):
        whole(side_by_side(table("A", LOAD[:10]), table("B", LOAD)), time_column=1, column=4)


@pytest.mark.parametrize("late", [1, 3])
def test_a_table_may_start_lower_than_the_one_beside_it(whole, late):
    head, *rows = table("Late (kWh)", LOAD[6:]).splitlines()
    tables = ["\n".join([head, *[","] * 6, *rows]), table("Early (kWh)", LOAD)][:: 2 - late]
    totals = [whole(side_by_side(*tables), column=column)["total_kwh"] for column in (late + 1, 5 - late)]
    assert totals == approx([LOAD[6:].sum(), LOAD.sum()])


def test_stamps_in_the_middle_of_a_table_open_no_other(whole):
    updated = ["2025-02-01 09:00" if n < 60 else None for n in range(72)]
    content = table("A (kWh)|Updated|B (kWh)", LOAD, updated, np.where(np.arange(72) < 66, LOAD, None))
    assert whole(content, time_column=1, column="B")["total_kwh"] == approx(LOAD[:66].sum())


def test_many_rows_of_numbers_are_not_skipped_unasked(whole):
    content = table("kWh", LOAD[:48]) + "".join(f"Mittwoch {n} Uhr,{LOAD[n]}\n" for n in range(24))
    with pytest.raises(InputError, match=r"24 rows from line 50 to 73 hold numbers.*block = 1"):
        whole(content)
    assert whole(content, block=1)["total_kwh"] == approx(LOAD[:48].sum())


@pytest.mark.parametrize("label", ["Spaltensumme", "Total", "Σ", "Yhteensä"])
def test_a_row_of_sums_is_not_the_heading(whole, label):
    heading = "Meter,AT01,AT02\n" + "Note,a,b\n" * 7 + f"Time,Use (Wh),Yield (kWh)\n{label},123.5,6.25\n"
    content = heading + table("a|b", LOAD * 1000, LOAD).partition("\n")[2]
    assert [whole(content, column=name)["total_kwh"] for name in ("AT01", "AT02")] == approx([LOAD.sum()] * 2)


@pytest.mark.parametrize(
    "name", ["Bezug Tarif 2 (1-1:1.9.0 P.01)", "Tariff P1", "Tarif C.1.0 Bezug", "rate_p2"]
)
def test_a_code_is_no_currency(whole, name):
    assert whole(table(name, LOAD))["total_kwh"] == approx(LOAD.sum())


@pytest.mark.parametrize("name", ["spotEurocentPerKWh", "priceCentsPerKwh", "price_ct_per_kwh", "priceCtKWh"])
def test_a_field_s_own_unit_beats_its_neighbour_s(whole, name):
    content = records(spot=SPOT, unit="EUR/MWh", **{name: SPOT / 10})
    assert [whole(content, column=c)["mean_price"] for c in ("spot", name)] == approx([SPOT.mean() / 10] * 2)


@pytest.mark.parametrize(
    ("name", "values"),
    [
        ("local", SPOT / 10),
        ("gross", SPOT * 0.119 + 14),
        ("pricePerKwh", SPOT / 8),
        ("price_cents", SPOT / 8),
    ],
)
def test_a_unit_that_may_be_another_field_s_is_asked_for(whole, name, values):
    for content in (
        records(spot=SPOT, unit="EUR/MWh", **{name: values}),
        records({"unit": "EUR/MWh"}, spot=SPOT, **{name: values}),
    ):
        with pytest.raises(InputError, match="set `unit`"):
            whole(content, column=name)
        assert whole(content, column=name, unit="c/kWh")["mean_price"] == approx(values.mean())


@pytest.mark.parametrize(
    "around", [{"units": {"power": "W", "energy": "kWh"}}, {"powerUnit": "W", "energyUnit": "kWh"}]
)
def test_each_field_has_the_unit_that_is_named_after_it(whole, around):
    content = records(around, power=LOAD * 1000, energy=LOAD + 1)
    assert whole(content, column="power")["total_kwh"] == approx(LOAD.sum())
    assert whole(content, column="energy")["total_kwh"] == approx(LOAD.sum() + 72)
    with pytest.raises(InputError, match="set `unit`"):
        whole(records(around, value=LOAD))


def test_a_unit_of_another_sort_is_no_rival(whole):
    around = {"usageUnit": "Wh", "temperatureUnit": "C", "priceUnit": "EUR/MWh"}
    assert whole(records(around, value=LOAD * 1000))["total_kwh"] == approx(LOAD.sum())
    assert whole(records(around, rate=SPOT))["mean_price"] == approx(SPOT.mean() / 10)


@pytest.mark.parametrize("area", ["FI", "SE3", "GER", "DE-LU"])
@pytest.mark.parametrize("prices", [SPOT, SPOT / 10])
def test_an_area_s_prices_are_never_added_up(whole, area, prices):
    content = records({"market": "DayAhead", "currency": "EUR"}, entryPerArea=[{area: p} for p in prices])
    with pytest.raises(InputError, match="per MWh"):
        whole(content)
    assert whole(content, unit="EUR/MWh")["mean_price"] == approx(prices.mean() / 10)


def with_rows(*rows):
    return table("kWh|Status", LOAD, "measured") + "".join(f"2025-01-13 {row}\n" for row in rows)


@pytest.mark.parametrize("rows", [["00:00,,", "05:00,,missing", "05:00,,"], [f"05:00,{LOAD[5]},estimated"]])
def test_a_repeat_that_is_blank_or_agrees_is_dropped(whole, rows):
    assert whole(with_rows(*rows))["total_kwh"] == approx(LOAD.sum())


def test_exports_that_are_blank_while_the_home_imports_are_not_added_to_imports(whole):
    day = np.arange(72) % 24 // 8 == 1
    imports, exports = (
        table("Flow|kWh", flow, np.where(day == out, LOAD, None)) for flow, out in (("in", 0), ("out", 1))
    )
    with pytest.raises(InputError, match='column "Flow" holds "in", "out"'):
        whole(imports + exports.partition("\n")[2])


def test_a_blank_row_after_every_row_is_dropped(whole):
    blanks = "".join(f"{time:%Y-%m-%d %H:%M},,\n" for time in stamps(72))
    assert whole(with_rows() + blanks)["total_kwh"] == approx(LOAD.sum())


def test_where_is_not_advised_for_a_column_that_tells_no_meters_apart(whole):
    with pytest.raises(InputError, match="values differ") as refusal:
        whole(with_rows("05:00,9,estimated"))
    assert "Status" not in str(refusal.value)


def by_period(name, periods=48, value=lambda n: 0.5 + n % 7 / 10):
    rows = (f"2025/1/{day},{n},{value(n)}\n" for day in (13, 14) for n in range(1, periods + 1))
    return f"Date,{name},kWh\n" + "".join(rows)


@pytest.mark.parametrize(("name", "warns"), [("時刻コード", False), ("Viertelstunde", False), ("Idx", True)])
@pytest.mark.parametrize("periods", [24, 48, 96])
def test_a_column_that_counts_through_each_day_numbers_its_periods(whole, name, warns, periods):
    found = whole(by_period(name, periods, lambda n: 0.5))
    assert (found["total_kwh"], found["minutes"], bool(found["warnings"])) == (periods, 1440 / periods, warns)


@pytest.mark.parametrize(("name", "periods"), [("Flat", 24), ("Idx", 30)])
def test_numbers_that_may_not_be_periods_are_asked_about_though_the_values_agree(whole, name, periods):
    with pytest.raises(InputError, match="`time_column`"):
        whole(by_period(name, periods, lambda n: 0.5), column="kWh")


def test_time_column_names_a_column_of_periods(whole):
    assert whole(by_period("Flat"), time_column="Flat")["minutes"] == 30


@pytest.mark.parametrize(
    "cell", ["{0:02}-{1:02}", "{0:02}:00 - {1:02}:00", "{1:02}:00", "{0:02}:00,{1:02}:00"]
)
def test_hours_count_on_to_25_on_the_long_day(read, cell):
    hours = [(day, n) for day, count in ((26, 24), (27, 25), (28, 24)) for n in range(count)]
    rows = "".join(
        f"2024-10-{day},{cell.format(n, n + 1)},{index * 5 % 9}\n" for index, (day, n) in enumerate(hours)
    )
    content = f"Date,{'From,To' if ',' in cell else 'Hora'},kWh\n{rows}"
    found = read(content, start="2024-10-26 00:00", slots=73, zone="Europe/Madrid")
    assert found.values.tolist() == [n * 5 % 9 for n in range(73)]


def test_hours_stop_at_23_on_the_short_day(read):
    content = "Date,Hora,kWh\n" + "".join(f"2024-03-31,{n:02}-{n + 1:02},{n % 9}\n" for n in range(23))
    found = read(content, start="2024-03-31 00:00", slots=23, zone="Europe/Madrid")
    assert found.values.tolist() == [n % 9 for n in range(23)]


def test_an_interval_named_on_both_clocks_counts_once_if_they_agree(whole):
    def spring(value):
        rows = ["01:30,1", "01:45,2", "02:00,3", f"03:00,{value}", "03:15,1", "03:30,2"]
        return "End,kWh\n" + "".join(f"2024-03-31 {row}\n" for row in rows)

    assert whole(spring(3), timezone="Europe/Vienna")["total_kwh"] == 9
    with pytest.raises(InputError, match="skips this time"):
        whole(spring(4), timezone="Europe/Vienna")


@pytest.mark.parametrize(("name", "warns"), [("Heater", False), ("Load without PV", False), ("Solar", True)])
def test_only_generation_is_warned_of_a_peak_at_night(whole, name, warns):
    assert bool(whole(table(f"{name} (kWh)", np.roll(solar(), 12)))["warnings"]) == warns


@pytest.mark.parametrize("first", ["0.5", "NaN", '"0.5"'])
def test_a_long_list_of_plain_numbers_is_json(whole, first):
    assert whole(f"[{first}" + ", 0.25, 0.75" * 10_000 + "]")["total_kwh"] == 10_000 + 0.5 * (first != "NaN")
