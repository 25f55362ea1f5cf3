"""Real runs that the tests of the trace and of the viewer share. Each is made once, and must not be changed."""

import os
import shutil
import time
from functools import cache

import pytest

import commonwatt
from tests.support import community

MARKUP = '</script><img src=x onerror="alert(1)"> & $data'
FORMULA = "=1+1"
BLIND_KS = (90, 105, 120, 135, 150)


@cache
def paper(base):
    return commonwatt.run(commonwatt.load(None, {"market.timeout": 120}), out=base / "paper-run").folder


@cache
def day(base):
    """Eight masked slots in windows of two, with a battery, awkward names, and an RU away in slots 5 and 6."""
    document = community(
        ks=(20, 25, 30, 35, 40, 45), slots=8, demand=10, group_size=3, horizon=2, timeout=120
    )
    document["name"] = MARKUP
    for ru in document["ru"]:
        ru["generation"] = [0, 2, 4, 6, 6, 4, 2, 0]
    document["ru"][0]["name"], document["ru"][1]["name"] = MARKUP, FORMULA
    document["grid"]["retail"] = [20, 20, 30, 30, 30, 30, 60, 60]
    document["sfc"]["battery"] = {"capacity": 10, "power": 4, "efficiency": 0.9, "policy": "optimal"}
    document["faults"] = {"offline": [{"ru": "ru6", "first": 5, "last": 6}]}
    return commonwatt.run(commonwatt.load(document), out=base / "day-run").folder


@cache
def crowd(base):
    document = community(ks=range(90, 130), demand=200, timeout=120)
    return commonwatt.run(commonwatt.load(document), out=base / "crowd-run").folder


@cache
def blind(base):
    """The paper's case four times, blind and in euros, in windows of two. ru5 is away for the second."""
    document = community(ks=BLIND_KS, slots=4, offers="blind", horizon=2, timeout=120)
    document |= {"currency": "EUR", "faults": {"offline": [{"ru": "ru5", "first": 3, "last": 4}]}}
    return commonwatt.run(commonwatt.load(document), out=base / "blind-run").folder


def copy(folder, to):
    return shutil.copytree(folder, to, ignore=shutil.ignore_patterns("broker"))


def killed(folder, to, lines, age=3600):
    """The folder as a kill would have left it `age` seconds ago: in the middle of the line after `lines`."""
    copy(folder, to)
    for name in ("summary.json", "slots.csv", "rus.csv", "report.html"):
        (to / name).unlink()
    whole = (folder / "trace.jsonl").read_bytes().splitlines(keepends=True)
    (to / "trace.jsonl").write_bytes(b"".join(whole[:lines]) + whole[lines][:40])
    os.utime(to / "trace.jsonl", (time.time() - age,) * 2)
    return to


def assert_same_row(ours, released):
    """The releases scored a home as if it had cut back for its whole offer, also where only a share was taken."""
    ours, released = {key: ours[key] for key in released}, dict(released)
    if "gain" in released:
        utility, gain, shifted = (
            ours.pop(key) - released.pop(key) for key in ("utility", "gain", "shifted_kwh")
        )
        assert utility == pytest.approx(gain, abs=1e-6) and gain >= -1e-6 and shifted <= 1e-6
    assert ours == pytest.approx(released, abs=1e-6)


def fixture(make):
    return pytest.fixture(scope="session")(lambda tmp_path_factory: make(tmp_path_factory.getbasetemp()))
