"""Several files as one series: in a zip, a folder, a pattern or a list."""

import json
import os
import zipfile
from datetime import timedelta

import numpy as np
import pytest
from pytest import approx

from commonwatt.errors import InputError
from commonwatt.series import Source, downloads
from commonwatt.series.formats import sheet as limits
from commonwatt.series.report import report
from tests.series.layouts import START, lifetime, load, nem12, nem12_channel, stamps, table, zipped
from tests.series.test_dialects import workbook

LOAD = load()


def hours(first, last, head="Home (kWh)", values=LOAD):
    return table(head, values[first:last], start=START + timedelta(hours=first))


DAYS = {"day 3.csv": hours(48, 72), "day 1.csv": hours(0, 30), "day 2.csv": hours(24, 48)}


@pytest.fixture
def folder(tmp_path, monkeypatch):
    """What `series` says of `file`, once these files are in the folder "in"."""
    monkeypatch.chdir(tmp_path)

    def folder(files, file="in", **keys):
        for name, content in files.items():
            (path := tmp_path / "in" / name).parent.mkdir(parents=True, exist_ok=True)
            path.write_bytes(content.encode() if isinstance(content, str) else content)
        return report(Source(file=file, **keys)).fields

    return folder


@pytest.mark.parametrize(
    ("files", "file"),
    [
        (DAYS, "in"),
        (DAYS | {"other.csv": hours(0, 9, "Roof (kWh)")}, "in/day*.csv"),
        (DAYS, [f"in/{name}" for name in DAYS]),
        (DAYS, ["in/day [12].csv", "in/day 3.csv", "in/day 3.csv"]),
        ({"all.zip": zipped(DAYS)}, "in/all.zip"),
        ({"all.zip": zipped({f"a/{k}": v for k, v in DAYS.items()} | {"gas.csv": "1"})}, "in/all.zip/day*"),
        ({"all.zip": zipped({f"{k}.zip": zipped({k: v}) for k, v in DAYS.items()})}, "in/all.zip"),
        ({f"{k}.zip": zipped({"usage.csv": v}) for k, v in DAYS.items()}, "in"),
        ({"a [1]*.csv": hours(0, 72), "a 1.csv": "1"}, "in/a [1]*.csv"),
    ],
)
def test_files_are_one_series_and_an_overlap_counts_once(folder, files, file):
    found = folder(files, file)
    assert (found["total_kwh"], found["rows"], found["gaps"]) == (approx(LOAD.sum()), 72, 0)
    assert found["warnings"] == []


def test_each_file_has_its_own_format_unit_and_order(folder):
    head, *rows = hours(20, 48, "HOME_WH", LOAD * 1000).splitlines()
    book = [
        ["Time", "Home (kWh)"],
        *([t.replace(tzinfo=None), v] for t, v in zip(stamps(72)[48:], LOAD[48:], strict=True)),
    ]
    files = {"a.csv": hours(0, 24), "b.csv": "\n".join([head, *rows[::-1]]), "c.xlsx": workbook(Data=book)}
    assert folder({"all.zip": zipped(files)})["total_kwh"] == approx(LOAD.sum())


def test_an_interval_may_change_between_files(folder):
    quarters = table("Home (kWh)", [0.1, 0.2] * 48, minutes=15, start=START + timedelta(1))
    found = folder({"a.csv": hours(0, 24), "b.csv": quarters})
    assert (found["total_kwh"], found["gaps"]) == (approx(LOAD[:24].sum() + 14.4), 0)


def test_a_counter_counts_across_files(folder):
    files = {f"{n}.csv": hours(n, n + 25, values=lifetime(LOAD)) for n in (0, 25, 50)}
    assert folder(files, cumulative=True)["total_kwh"] == approx(LOAD.sum())


def test_files_that_overlap_at_a_clock_change_keep_both_hours(folder):
    rows = [f"2024-10-27 {hour:02}:00,{n + 1}\n" for n, hour in enumerate([0, 1, 2, 2, 3, 4])]
    files = {"a.csv": "Time,kWh\n" + "".join(rows[:5]), "b.csv": "Time,kWh\n" + "".join(rows[1:])}
    assert folder(files, timezone="Europe/Berlin", cumulative=False)["total_kwh"] == 21


def test_where_may_name_a_meter_that_only_some_files_have(folder):
    files = {
        f"{meter}.csv": table("Meter|kWh", meter, LOAD[n : n + 36], start=START + timedelta(hours=n))
        for meter, n in (("old", 0), ("new", 36))
    }
    assert folder(files, where={"Meter": ["old", "new"]})["total_kwh"] == approx(LOAD.sum())
    with pytest.raises(InputError, match='no row with "Meter" = "third"'):
        folder(files, where={"Meter": ["old", "third"]})


@pytest.mark.parametrize(
    ("other", "message"),
    [
        (hours(23, 48, values=LOAD + 1), "lines 25 of a.csv and 2 of b.csv .* values differ"),
        (hours(24, 48, "Roof (kWh)"), 'a.csv and b.csv hold column "Home .* and column "Roof'),
        (hours(24, 48, "Home (kW)"), "a.csv and b.csv are in kWh and kW"),
        (hours(24, 48).replace(f"{LOAD[30]:.3f}", "oops"), 'b.csv: line 8, .* "oops" is not a number'),
        (hours(0, 24).replace(":00", ":30"), "cover the same time with different stamps"),
        ("Home (kWh)\n" + "1\n2\n" * 12, "b.csv has no stamps"),
        ("Time,Home (kWh)\n00:00,1\n12:00,2\n", "not dated alike"),
        (hours(24, 48).replace("Time", "End"), "different ends; set `stamp`"),
        (b"PK\x03\x04 cut off", "b.csv: is a damaged zip"),
    ],
)
def test_files_that_are_not_one_series_are_refused(folder, other, message):
    with pytest.raises(InputError, match=message):
        folder({"a.csv": hours(0, 24), "b.csv": other})


def test_a_file_with_no_unit_does_not_borrow_another_s(folder):
    with pytest.raises(InputError, match="in Wh and no unit"):
        folder({"a.csv": hours(0, 24, "Home (Wh)"), "b.csv": hours(24, 48, "Home")})


def test_a_column_s_number_is_refused_if_the_columns_move(folder):
    later = table("Roof (kWh)|Home (kWh)", LOAD, LOAD + 1, start=START + timedelta(3))
    files = {"a.csv": table("Home (kWh)|Roof (kWh)", LOAD, LOAD), "b.csv": later}
    with pytest.raises(InputError, match="another order"):
        folder(files, column=2)
    assert folder(files, column="Home")["total_kwh"] == approx(2 * LOAD.sum() + 72)


def test_two_sites_in_two_files_are_not_joined(folder):
    later = nem12_channel("E1", LOAD, nmi="4000000002", start=START + timedelta(3))
    with pytest.raises(InputError, match="pick one with `where`"):
        folder({"a.csv": nem12(nem12_channel("E1", LOAD)), "b.csv": nem12(later)})


def test_what_is_passed_over_is_named(folder):
    junk = {"bill.pdf": b"%PDF", "notes.txt": "Account,12345", ".DS_Store": b"\0", "old/day.csv": "1"}
    found = folder(DAYS | junk | {"day 4.csv": "<html>Please log in</html>"})
    assert found["total_kwh"] == approx(LOAD.sum())
    assert "passed over bill.pdf, old/, notes.txt" in found["notes"]
    assert found["warnings"] == ["passed over day 4.csv, which is a web page; save the data as CSV or xlsx"]


@pytest.mark.parametrize(
    ("files", "file", "message"),
    [
        ({"a.csv": hours(0, 9), "b.csv": ""}, ["in/a.csv", "in/b.csv"], "in/b.csv: is empty"),
        ({"a.csv": hours(0, 9)}, ["in/a.csv", "in/b.csv"], "in/b.csv: no such file"),
        ({"a.csv": hours(0, 9)}, "", "`file` is empty"),
        ({"a.csv": hours(0, 9)}, "in/*.xml", "no such file"),
        ({"a.csv": hours(0, 9)}, "in/a.csv/b.csv", "not a zip"),
        ({"a.zip": zipped(DAYS)}, "in/a.zip/day 9.csv", "the zip holds day 1.csv"),
        ({"a.zip": zipped({})}, "in/a.zip", "holds no data file"),
        ({"a.zip": zipped({"a.pdf": "x"})}, "in/a.zip", "only a.pdf"),
        ({"a.zip": zipped(DAYS, zipfile.ZIP_BZIP2)}, "in/a.zip", "unpack it"),
        ({"a.zip": zipped(DAYS, zipfile.ZIP_STORED).replace(b"13 05", b"13 06")}, "in/a.zip", "damaged"),
        ({"a.zip": zipped({"b": zipped({"c": zipped({"d": zipped(DAYS)})})})}, "in/a.zip", "the limit"),
    ],
)
def test_a_bad_download_is_explained(folder, files, file, message):
    with pytest.raises(InputError, match=message):
        folder(files, file)


@pytest.mark.parametrize(
    "files", [DAYS, {"a.zip": zipped(DAYS)}, {k: zipped({k: v}) for k, v in DAYS.items()}]
)
def test_the_limits_are_for_all_the_files_unpacked(folder, monkeypatch, files):
    with monkeypatch.context() as patch:
        patch.setattr(downloads, "MAX_BYTES", 1500)
        with pytest.raises(InputError, match="the limit is"):
            folder(files)
    monkeypatch.setattr(limits, "MAX_ROWS", 60)
    with pytest.raises(InputError, match="limit of 60 rows"):
        folder(files)


def test_a_zip_writes_nothing_whatever_its_names(folder, tmp_path):
    found = folder({"a.zip": zipped({"../out.csv": hours(0, 36), "/\x1b[2J.csv": hours(36, 72)})})
    assert found["total_kwh"] == approx(LOAD.sum()) and "".join(found["notes"]).isprintable()
    assert [name for _, _, names in os.walk(tmp_path) for name in names] == ["a.zip"]


def test_the_command_takes_the_files_that_a_shell_expands(command, write):
    found = json.loads(command(*map(write, DAYS.values()), "--json"))
    assert found["total_kwh"] == approx(LOAD.sum())


def test_a_gap_in_a_run_names_its_file(read, write):
    values = np.where(np.arange(72) == 30, None, LOAD)
    files = zipped({"a.csv": hours(0, 24), "b.csv": hours(24, 48, values=values)})
    with pytest.raises(InputError, match=r"line 8 of b.csv has no value"):
        read(write(files), start="2025-01-13 00:00", slots=48)
