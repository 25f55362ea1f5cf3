"""Invented files in the layouts of real suppliers, through the command."""

import json
from pathlib import Path

import pytest
from pytest import approx

from commonwatt.errors import InputError

CASES = [
    (folder, case)
    for folder in (Path(__file__).with_name(name) for name in ("exports", "more-exports"))
    for case in json.loads((folder / "expected.json").read_text(encoding="utf-8"))
]
ANSWERS = {"cumulative": ["--cumulative"], "unit": ["--unit", "EUR/MWh"]}


@pytest.mark.parametrize(("folder", "case"), CASES, ids=[case["file"] for _, case in CASES])
def test_an_export_gives_its_right_value(command, folder, case):
    arguments = [folder / case["file"], *case["args"], "--json"]
    figure = next((name for name in ("total_kwh", "mean_price") if name in case), None)
    if key := case.get("or_asks"):
        with pytest.raises(InputError, match=f"(?i)set `?{key}" if figure else key):
            command(*arguments)
        if not figure:
            return
        arguments += case.get("answer") or ANSWERS[key]
    found = json.loads(command(*arguments))
    assert found[figure] == approx(case[figure], abs=1e-6)
    assert found["start"] == case.get("start", found["start"])
    assert found["warnings"] == []
