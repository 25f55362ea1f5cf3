"""What is past a limit is refused before it is built, so with little memory."""

import tracemalloc

import pytest

import commonwatt
from commonwatt.errors import InputError
from commonwatt.series import datafile
from commonwatt.series.formats import json_lists
from tests.series.layouts import entsoe, entsoe_series, zipped

TOO_LARGE = {
    "JSON pairs": lambda: "[" + "[1,2]," * 400_000 + "[1,2]]",
    "JSON lines": lambda: '{"a":1,"b":2,"c":3}\n' * 150_000,
    "JSON numbers": lambda: "[" + "1," * 600_000 + "1]",
    "JSON cells": lambda: "[" + ("[" + "1," * 1000 + "1],") * 13_000 + "[1]]",
    "XML attributes": lambda: "<feed " + 'a="" ' * 1_100_000 + "/>",
    "a long row": lambda: "1," * 5_000_000,
    "a long row of many lines": lambda: ('"\n",' + "1," * 1000) * 5000,
    "XML elements": lambda: "<feed>" + "<a/>" * 6_100_000 + "</feed>",
    "ENTSO-E's years of minutes": lambda: entsoe(entsoe_series([1], 1).replace("<end>2025", "<end>2125")),
    "a zip": lambda: zipped({"a.csv": bytes(101_000_000)}),
}


def peak_of_refusal(read):
    tracemalloc.start()
    try:
        with pytest.raises(InputError, match="limit"):
            read()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("name", TOO_LARGE)
def test_a_file_past_a_limit_is_refused_before_it_is_built(read, write, monkeypatch, name):
    monkeypatch.setattr(json_lists, "MAX_ROWS", 100_000)
    path = write(TOO_LARGE[name]())
    assert peak_of_refusal(lambda: read(path)) < 10 * path.stat().st_size + 20_000_000


@pytest.mark.parametrize("form", ["{} = 1", "[{}]", "[[{}]]", "x = {{ y = 1, {} = 1 }}"])
@pytest.mark.parametrize("part", ["a.", "'a' . ", '"\\"".'])
def test_a_deeply_dotted_key_is_refused_before_it_is_parsed(write, form, part):
    path = write("# A scenario\n" + form.format(part * 3000 + "a"))
    assert peak_of_refusal(lambda: commonwatt.load(path)) < 100_000_000
    with pytest.raises(InputError, match=r"\.csv: line 2: a key has more than 32 dotted parts"):
        commonwatt.load(path)


def test_a_scenario_of_too_many_tables_is_refused_before_it_is_parsed(write):
    path = write("".join(f"k{n}{'.a' * 30} = 1\n" for n in range(40_000)))
    assert peak_of_refusal(lambda: commonwatt.load(path)) < 100_000_000


def test_cells_are_counted_before_any_row_is_split(whole):
    with pytest.raises(InputError, match=r"\.csv: has more than 25,000,000 cells"):
        whole(("," * 19_000 + "\n") * 1400)


def test_a_machine_with_too_little_memory_gets_a_clear_error(whole, monkeypatch):
    monkeypatch.setattr(datafile, "read_text", lambda *_: bytes(2**62))
    with pytest.raises(InputError, match=r"\.csv: is too large for the memory at hand"):
        whole("1\n2\n")
