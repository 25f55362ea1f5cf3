"""`commonwatt trace`, on the traces of real runs."""

import json
import subprocess

import pytest
from typer.testing import CliRunner

from commonwatt.cli import app
from commonwatt.errors import InputError, RunError
from tests.support import COMMAND, cli, runs


def trace(*arguments):
    return CliRunner().invoke(app, ["trace", *map(str, arguments)])


def routes(result):
    return {line["topic"].split("/", 2)[2] for line in json.loads(result.stdout)}


def lines_of(folder):
    return (folder / "trace.jsonl").read_text().splitlines()


def test_round_34_reads_as_a_conversation_in_ordinary_units(paper):
    lines = trace(paper).stdout.splitlines()
    assert len(lines) == len(lines_of(paper))
    start = next(number for number, line in enumerate(lines) if "round 34: 25.45 cents/kWh?" in line)
    said = "\n".join(lines[start : start + 14])
    assert "ru1 -> sfc        offers 7.463654 kWh" in said
    assert "minimum so far 1914.2883 at 25.45" in said


def test_json_is_the_trace_digit_for_digit(day):
    printed = trace(day, "--json").stdout
    assert json.loads(printed) == list(map(json.loads, lines_of(day)))
    assert trace(day, "--json", "--follow").stdout.splitlines() == lines_of(day)


def test_each_party_is_shown_only_its_own_topics(paper):
    assert routes(trace(paper, "--json", "--as", "ru2")) == {
        *("tariff", "call", "price", "award"),
        *("status/ru2", "offer/ru2", "invoice/ru2", "receipt/ru2"),
    }
    kinds = {
        party: {route.split("/")[0] for route in routes(trace(paper, "--json", "--as", party))}
        for party in ("SFC", "grid", "Broker")
    }
    assert kinds["Broker"] - kinds["SFC"] == {"invoice", "receipt"}
    assert kinds["grid"] == {"tariff", "call", "status", "order", "invoice", "receipt"}
    offers = [line for line in trace(paper, "--as", "ru2").stdout.splitlines() if "offers" in line]
    assert len(offers) >= 104
    assert all("ru2 -> sfc" in line for line in offers)


def test_an_ru_is_found_by_the_name_that_the_user_gave_it(day):
    assert f"{runs.MARKUP} -> sfc" in trace(day, "--as", runs.MARKUP).stdout


def test_faults_are_spelled_out(silence):
    said = trace(silence).stdout
    for words in ("AGAIN (1)", "GONE", "LEAVES OUT ru3 (silent)", "not counted: ru3"):
        assert words in said


def test_a_wrong_party_or_path_is_named(paper, tmp_path):
    (tmp_path / "notes.txt").touch()
    for arguments, cause in [
        ((paper, "--as", "ru9"), "no party 'ru9'"),
        ((tmp_path / "absent",), "no such folder"),
        ((tmp_path,), "not a run folder"),
        ((tmp_path, "--follow"), "not a run folder"),
        ((paper / "trace.jsonl",), "is a file"),
        ((paper.parent,), "did you mean"),
    ]:
        error = trace(*arguments).exception
        assert isinstance(error, InputError)
        assert cause in str(error)


@pytest.mark.parametrize("flags", [(), ("--json",), ("--follow",)])
def test_a_run_without_a_trace_says_so(paper, tmp_path, flags):
    (runs.copy(paper, tmp_path / "run") / "trace.jsonl").unlink()
    result = trace(tmp_path / "run", *flags)
    assert "--no-trace" in str(result.exception)
    assert result.stdout == ""


def test_a_cut_trace_is_read_up_to_the_cut(paper, tmp_path):
    result = trace(runs.killed(paper, tmp_path / "run", 100), "--json")
    assert result.exit_code == 0
    assert len(json.loads(result.stdout)) == 100
    assert "cut off in the middle of line 101" in result.stderr


def test_damage_is_skipped_and_control_codes_stay_text(paper, tmp_path):
    run, good = runs.copy(paper, tmp_path / "run"), lines_of(paper)[:3]
    odd = json.loads(good[0]) | {"sender": "\x1b[2J"}
    bad = [
        "[]",
        "null",
        "{}",
        good[0][:30],
        json.dumps(odd | {"time": "nan"}),
        json.dumps(odd | {"topic": 1}),
    ]
    (run / "trace.jsonl").write_text("\r\n".join([*good, *bad, json.dumps(odd)]), encoding="utf-8-sig")
    result = trace(run)
    assert len(result.stdout.splitlines()) == 4
    assert result.stderr.count("is damaged") == len(bad)
    assert "\\x1b[2J" in result.stdout


@pytest.mark.parametrize(
    ("text", "encoding", "cause"), [('{"v":2}\n', "utf-8", "later version"), ("{}\n", "utf-16", "UTF-16")]
)
def test_a_trace_in_another_format_is_refused(paper, tmp_path, text, encoding, cause):
    (runs.copy(paper, tmp_path / "run") / "trace.jsonl").write_text(text, encoding=encoding)
    assert cause in str(trace(tmp_path / "run").exception)


def test_following_ends_when_the_run_has_been_killed(paper, tmp_path):
    result = trace(runs.killed(paper, tmp_path / "run", 100), "--follow")
    assert len(result.stdout.splitlines()) == 100
    assert isinstance(result.exception, RunError)
    assert "--resume" in str(result.exception)


def test_following_ends_with_the_market_where_no_summary_is_written(silence):
    result = trace(silence, "--follow")
    assert result.exit_code == 0
    assert "the market is closed" in result.stdout


def start(*arguments):
    command = [*COMMAND, "trace", *map(str, arguments)]
    return subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True)


def test_following_waits_for_a_run_that_has_not_begun(tmp_path):
    with start(tmp_path / "run", "--follow", "--json") as follower:
        try:
            assert "does not exist yet" in follower.stderr.readline()
            assert cli("run", "--out", tmp_path / "run", "--search", "probe").returncode == 0
            printed, _ = follower.communicate(timeout=60)
        finally:
            follower.kill()
    assert follower.returncode == 0
    assert printed.splitlines() == lines_of(tmp_path / "run")


def test_following_remarks_on_silence_and_joins_a_line_written_in_halves(paper, tmp_path):
    run, whole = runs.killed(paper, tmp_path / "run", 5, age=20), (paper / "trace.jsonl").read_bytes()
    with start(run, "--follow", "--json") as follower:
        try:
            assert "No message for" in follower.stderr.readline()
            with (run / "trace.jsonl").open("ab") as file:
                file.write(whole[file.tell() :])
            printed, warned = follower.communicate(timeout=60)
        finally:
            follower.kill()
    assert (printed.splitlines(), warned) == (lines_of(paper), "")


def test_a_reader_that_leaves_early_causes_no_complaint(paper):
    with start(paper, "--json") as process:  # More than a pipe holds.
        assert process.stdout.readline() == "[\n"
        process.stdout.close()
        assert process.stderr.read() == ""
    assert process.returncode == 0
