"""`commonwatt trace`, on the traces of real runs."""

import json
import re
import subprocess

import pytest
from typer.testing import CliRunner

from commonwatt.cli import app
from commonwatt.errors import InputError, RunError
from tests.support import COMMAND, ROOT, cli, runs


def trace(*arguments):
    return CliRunner().invoke(app, ["trace", *map(str, arguments)])


def routes(result):
    return {line["topic"].split("/", 2)[2] for line in json.loads(result.stdout)}


def lines_of(folder):
    return (folder / "trace.jsonl").read_text().splitlines()


def test_round_34_reads_as_a_conversation_in_ordinary_units(paper):
    lines = trace(paper).stdout.splitlines()
    assert len(lines) == len(lines_of(paper))
    said = "\n".join(lines).partition("round 34: 25.45 cents/kWh?")[2].partition("round 35:")[0]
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
    for words in ("AGAIN (1)", "GONE", "LEAVES OUT trustee (silent)", "not counted: trustee"):
        assert words in said


def test_an_ru_called_trustee_is_an_ru_where_the_market_is_not_blind(silence):
    kinds = {route.split("/")[0] for route in routes(trace(silence, "--json", "--as", "trustee"))}
    assert kinds == {"tariff", "call", "status", "price", "award", "invoice", "receipt"}
    assert "status/ru1" not in routes(trace(silence, "--json", "--as", "trustee"))


def test_a_blind_market_is_told_whole_with_a_line_for_each_exchange(troubled):
    said, lines = trace(troubled).stdout, lines_of(troubled)
    shares = [int(count) for count in re.findall(r"on secret shares: (\d+) messages?", said)]
    assert sum(shares) == sum("/share/" in line for line in lines)
    assert len(shares) == 5  # One search with its range check; a search; two attempts; and the bills.
    assert len(said.splitlines()) == len(lines) - sum(shares) + len(shares)
    assert "malformed" not in said
    for words in (
        *("asks 11 prices at once: 8.46 to 58.45 cents/kWh?", "declares its demand: 50.000000 kWh"),
        *("ru1 -> all three  bids, masked: 176 bytes", "pins 50.000000 kWh; counts every RU"),
        *(
            "after a range check that NAMES ru5",
            "REMINDS RUs to bid (to ru4)",
            "LACKS the bid of ru4 (silent)",
        ),
        *("attempts abandoned: 1", "its check has passed", "compute the bills on secret shares"),
        *("[new attempt]", "its share of the answer", "OPENS: 24.810235 kWh offered at 23.45 cents/kWh"),
    ):
        assert words in said
    assert json.loads(trace(troubled, "--json").stdout) == list(map(json.loads, lines))


def test_a_dishonest_sfc_shows(overasked):
    said = trace(overasked).stdout
    assert "REFUSES the prices: they are not those that the tariff gives" in said
    assert "100.000000 kWh  [changed]" in said


def test_a_failed_check_shows_to_a_home_too(tampered):
    assert re.search(r"CHECK FAILED in attempt 0: the .*grid.* is at fault", trace(tampered).stdout)
    assert (
        "AWARD: no trade (attempts abandoned: 3, checks failed: 3)" in trace(tampered, "--as", "ru1").stdout
    )


def test_the_trustee_is_shown_the_bids_and_only_its_own_shares(troubled):
    seen = {party: routes(trace(troubled, "--json", "--as", party)) for party in ("trustee", "sfc", "ru1")}
    assert {"demand", "bid/ru1", "pin", "share/sfc/trustee", "opening/grid/trustee"} <= seen["trustee"]
    assert not {"ask", "award", "result", "share/sfc/grid", "share/grid/sfc"} & seen["trustee"]
    assert not {"opening/grid/trustee", "opening/trustee/grid", "receipt/ru1"} & seen["sfc"]
    assert not {"bid/ru2", "demand", "pin", "outcome"} & seen["ru1"]


def test_money_is_in_the_currency_but_json_stays_in_cents(blind):
    said = trace(blind).stdout
    assert "pays €38.29, against €60.00 from the grid alone" in said
    assert "31.424361" in trace(blind, "--json").stdout
    assert "cents" not in said
    assert "€" not in trace(blind, "--json").stdout


def test_following_a_run_that_died_in_mid_search_ends_with_its_shares(blind, tmp_path):
    first = next(number for number, line in enumerate(lines_of(blind)) if "/share/" in line)
    result = trace(runs.killed(blind, tmp_path / "run", first + 1), "--follow")
    assert isinstance(result.exception, RunError)
    assert "compute on secret shares: 1 message in 1 step" in result.stdout.splitlines()[-1]


@pytest.mark.parametrize("name", ["finished", "interrupted"])
def test_a_trace_of_the_release_is_read_whole(name):
    folder = ROOT / "tests" / "release" / "stored" / name
    result = trace(folder)
    assert len(result.stdout.splitlines()) == len(lines_of(folder))
    assert ("malformed" in result.stdout, result.stderr) == (False, "")


def test_a_trace_that_another_tool_saved_again_reads_the_same(paper, tmp_path):
    run, lines = runs.copy(paper, tmp_path / "run"), map(json.loads, lines_of(paper))
    (run / "trace.jsonl").write_text("".join(json.dumps(line, sort_keys=True) + "\n" for line in lines))
    assert trace(run).stdout == trace(paper).stdout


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
    assert '"phase":"closed"' in printed
    assert (
        (tmp_path / "run" / "trace.jsonl").read_text().startswith(printed)
    )  # A word may follow the last call.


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
