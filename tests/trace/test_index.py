import json
import random
import sys
from io import BytesIO

from commonwatt.experiments.recorder import trace_line
from commonwatt.runs.folder import RunFolder
from commonwatt.runs.trace import index as indexing


def blank(folder):
    terms = RunFolder(folder).manifest.terms
    return indexing.TraceIndex(terms.calendar, terms.horizon)


def indexed(folder, trace):
    index = blank(folder)
    index.update(BytesIO(trace), len(trace), sys.maxsize)
    return index


def test_each_window_holds_the_prices_of_its_own_slots(day):
    trace = (day / "trace.jsonl").read_bytes()
    index, calendar = indexed(day, trace), RunFolder(day).manifest.terms.calendar
    assert [(window.first, window.last) for window in index.windows] == [(0, 1), (2, 3), (4, 5), (6, 7)]
    assert b"".join(trace[window.start : window.end] for window in index.windows) == trace
    for window in index.windows:
        lines = map(json.loads, trace[window.start : window.end].splitlines())
        asked = {at for line in lines if line["topic"].endswith("/price") for at in line["payload"]["slots"]}
        assert set(map(calendar.index, asked)) == {window.first, window.last}


def test_a_growing_trace_gives_the_same_index_wherever_it_is_caught(day):
    trace, chance = (day / "trace.jsonl").read_bytes(), random.Random(0)
    whole, index = indexed(day, trace), blank(day)
    before_newlines = [at for at, byte in enumerate(trace) if byte == 10][::3]
    for size in sorted([*chance.sample(range(len(trace)), 200), *before_newlines, len(trace)]):
        index.update(BytesIO(trace), size, sys.maxsize)
    for name in ("windows", "settled", "tariff", "lines", "cut", "closed"):
        assert getattr(index, name) == getattr(whole, name), name


def test_a_long_trace_is_read_in_instalments(day):
    trace, index = (day / "trace.jsonl").read_bytes(), blank(day)
    index.update(BytesIO(trace), len(trace), 5000)
    assert 0 < index.unread == len(trace) - index.size
    index.update(BytesIO(trace), len(trace), len(trace))
    assert (index.unread, len(index.settled)) == (0, 8)


def test_a_payload_that_looks_like_a_result_settles_nothing(day):
    real = next(line for line in (day / "trace.jsonl").read_bytes().splitlines() if b'/result"' in line)
    lookalike = trace_line(1.0, "ru3", json.loads(real)["topic"].replace("result", "offer/ru3"), real)
    assert b'/result","payload"' in lookalike
    assert indexed(day, lookalike).settled == {}


def test_a_missed_result_joins_two_windows(day):
    lines = (day / "trace.jsonl").read_bytes().splitlines(keepends=True)
    lines.remove(next(line for line in lines if b'/result"' in line))
    index = indexed(day, b"".join(lines))
    assert (index.window(0).first, index.window(0).last) == (0, 3)
    assert sorted(index.settled) == list(range(2, 8))
