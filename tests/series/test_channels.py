"""What Green Button and NEM12 say of each channel decides what is added, joined or refused."""

from datetime import timedelta

import numpy as np
import pytest
from pytest import approx

from commonwatt.errors import InputError
from tests.series.layouts import (
    START,
    entry,
    green_button,
    green_channel,
    lifetime,
    load,
    nem12,
    nem12_channel,
    table,
)

LOAD = load()
HOME = entry("UsagePoint", "", "UsagePoint/1", "UsagePoint/1/MeterReading", title="Cottage")
MONTH = 30 * 1440


def feed(*channels):
    return green_button(HOME, *channels)


@pytest.mark.parametrize("accumulation", [1, 3, 9])
@pytest.mark.parametrize(
    "bills", [[410], [410, 455, 520], [410, 411, 412], [410, 455, 520, 600, 590], [520, 410]]
)
def test_bills_that_are_labelled_a_counter_are_asked_about(whole, accumulation, bills):
    content = feed(green_channel(1, bills, MONTH, accumulationBehaviour=accumulation))
    with pytest.raises(InputError, match="set `cumulative`"):
        whole(content)
    assert whole(content, cumulative=False)["total_kwh"] == sum(bills)


def test_a_register_that_is_read_each_month_is_a_counter(whole):
    year, quarter = (
        whole(feed(green_channel(1, lifetime([400, 450, 380] * n, first), MONTH, accumulationBehaviour=1)))
        for n, first in ((4, 10), (1, 7412))
    )
    assert (year["total_kwh"], year["warnings"]) == (4920, [])
    assert quarter["total_kwh"] == 1230 and "could be bills" in quarter["warnings"][0]


@pytest.mark.parametrize(
    "fields", [{"dataQualifier": 8, "minutes": 60}, {"dataQualifier": 16}, {"minutes": MONTH}]
)
def test_peaks_of_demand_are_never_energy(whole, fields):
    peaks = green_channel(2, [4.4, 5.1], uom=38, **fields)
    with pytest.raises(InputError, match="peak") as refusal:
        whole(feed(peaks))
    assert "`unit`" not in str(refusal.value)
    assert whole(feed(peaks, green_channel(1, LOAD, uom=38)))["total_kwh"] == approx(LOAD.sum())


@pytest.mark.parametrize("exported", [0.01, 1.5])
def test_a_net_register_that_runs_backwards_is_negative_energy(whole, exported):
    readings = lifetime(np.where(np.arange(72) % 24 // 4 == 3, -exported, LOAD))
    with pytest.raises(InputError, match="negative"):
        whole(feed(green_channel(1, readings, flowDirection=4, accumulationBehaviour=1)))
    with pytest.raises(InputError, match="negative"):
        whole(table("Net (kWh)", readings), cumulative=True)


def test_a_net_register_s_dropout_is_still_bridged(whole):
    readings = np.where(np.arange(73) == 30, 0, lifetime(LOAD))
    content = feed(green_channel(1, readings, flowDirection=4, accumulationBehaviour=1))
    assert whole(content)["total_kwh"] == approx(LOAD.sum())


@pytest.mark.parametrize(
    ("field", "codes"), [("phase", (128, 64, 32)), ("phase", (512, 256)), ("tou", (1, 2))]
)
@pytest.mark.parametrize("counter", [False, True])
def test_phases_and_time_of_use_registers_are_added(whole, field, codes, counter):
    values, kind = (lifetime(LOAD), 3) if counter else (LOAD, 4)
    parts = [green_channel(code, values, accumulationBehaviour=kind, **{field: code}) for code in codes]
    assert whole(feed(*parts))["total_kwh"] == approx(len(codes) * LOAD.sum())


def test_a_total_is_not_added_to_its_phases(whole):
    content = feed(
        *(green_channel(n, LOAD, phase=n) for n in (128, 64)), green_channel(1, 2 * LOAD, phase=769)
    )
    with pytest.raises(InputError, match=r"set `block`.*by phase"):
        whole(content)
    assert [whole(content, block=n)["total_kwh"] for n in (1, 2)] == approx([2 * LOAD.sum()] * 2)
    assert whole(content, block=1, where={"Register": "phase B"})["total_kwh"] == approx(LOAD.sum())


def test_registers_that_take_turns_leave_no_gap(whole):
    halves = (
        green_channel(n, LOAD[12 * n :][:12], start=START + timedelta(hours=12 * n), tou=1 + n % 2)
        for n in range(6)
    )
    found = whole(feed(*halves))
    assert (found["total_kwh"], found["gaps"]) == (approx(LOAD.sum()), 0)


@pytest.mark.parametrize("block", [None, 1, 2, "Cottage", "every 15 min"])
def test_a_meter_whose_interval_changes_is_one_series(whole, block):
    content = feed(green_channel(1, LOAD), green_channel(2, LOAD, 15, start=START + timedelta(3)))
    assert whole(content, block=block)["total_kwh"] == approx(2 * LOAD.sum())


def test_bills_of_many_lengths_are_one_series_beside_the_hours(whole):
    lengths = [31, 28, 31, 30]
    bills = [
        green_channel(n, [400 + n % 2 * 3], days * 1440, start=START + timedelta(sum(lengths[:n])))
        for n, days in enumerate(lengths)
    ]
    assert whole(feed(*bills))["total_kwh"] == 1606
    both = feed(*bills, green_channel(9, LOAD))
    with pytest.raises(InputError, match=r"set `block`.*: 1 \([^()]*\), 4 \([^()]*\)$"):
        whole(both)
    assert [whole(both, block=n)["total_kwh"] for n in (1, 4)] == approx([1606, LOAD.sum()])


@pytest.mark.parametrize("padding", ["0.000000", ""])
@pytest.mark.parametrize("minutes", [60, 5])
@pytest.mark.parametrize("updated", ["20250201", "20250209"])
def test_both_meters_count_on_the_day_that_one_replaces_the_other(whole, padding, minutes, updated):
    new = np.where(np.arange(2880 // minutes) < 750 // minutes, 0, load(1, 2, minutes))
    old = np.where(np.arange(48) < 37, LOAD[:48], 0)
    later = nem12_channel("E1", new, minutes, meter="M02", updated=updated, start=START + timedelta(1))
    found = whole(nem12(nem12_channel("E1", old), later).replace("0.000000", padding))
    assert (found["total_kwh"], found["gaps"]) == (approx(old.sum() + new.sum()), 0)


def test_a_day_sent_again_under_another_serial_counts_once(whole):
    again = nem12_channel("E1", LOAD + 1, meter="", updated="20250209")
    assert whole(nem12(nem12_channel("E1", LOAD), again))["total_kwh"] == approx(LOAD.sum() + 72)


@pytest.mark.parametrize(
    ("nmi", "timezone", "hour", "warns"),
    [
        ("8001000017", None, 16, False),
        ("WAAA000017", "UTC", 16, False),
        ("8001000017", "Australia/Perth", 16, False),
        ("XXXXXXXXXX", "Australia/Perth", 16, True),
        ("8001000017", "Australia/Sydney", 14, True),
        ("4000000001", "Australia/Sydney", 14, False),
        ("2000000001", "Australia/Adelaide", 14, False),
        ("8000000001", None, 14, False),
    ],
)
def test_nem12_is_on_its_market_s_clock(read, nmi, timezone, hour, warns):
    found = read(nem12(nem12_channel("E1", LOAD, nmi=nmi)), start=f"2025-01-12 {hour}:00", timezone=timezone)
    assert (found.values, bool(found.warnings)) == (approx(LOAD[:3]), warns)


def test_sites_that_follow_one_another_are_joined_only_when_asked(whole):
    later = nem12_channel("E1", LOAD, nmi="4000000002", start=START + timedelta(3))
    content = nem12(nem12_channel("E1", LOAD), later)
    with pytest.raises(InputError, match="pick one with `where`"):
        whole(content)
    assert whole(content, where={"NMI": [4000000001, 4000000002]})["total_kwh"] == approx(2 * LOAD.sum())
