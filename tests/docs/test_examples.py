"""The examples in the README and the docs are true.

Commands that need containers, other hosts or long runs are parsed here, and run by their own areas' tests.
"""

import importlib
import re
import runpy
import shlex
import subprocess
import sys
import tomllib
from datetime import UTC, datetime

import pytest
import typer

import commonwatt
from commonwatt.cli import app
from commonwatt.scenario import tables
from commonwatt.scenario.starter import write_starter
from commonwatt.simulation.enrolment import inputs_of
from tests.series.layouts import entsoe, entsoe_series
from tests.support import ROOT, SHARED, cli, needs_shared

README = ROOT / "README.md"
PAGES = [README, *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, *languages):
    found = re.findall(
        r"^ *```(\w+)\n(.*?)^ *```", page.read_text(encoding="utf-8"), re.MULTILINE | re.DOTALL
    )
    return [text for language, text in found if language in languages]


def commands(page):
    lines = (
        line.strip().removeprefix("$ ")
        for block in blocks(page, "sh", "console")
        for line in block.splitlines()
    )
    return [
        shlex.split(re.split(r" [&|>]", line)[0], comments=True)[1:]
        for line in lines
        if line.startswith("commonwatt ")
    ]


def everywhere(find):
    return [
        pytest.param(each, id=f"{page.stem}-{n}") for page in PAGES for n, each in enumerate(find(page), 1)
    ]


def test_the_readme_works_from_top_to_bottom(tmp_path):
    done = {" ".join(words): cli(*words, cwd=tmp_path) for words in commands(README) if words[0] != "view"}
    assert {line: each.stderr for line, each in done.items() if each.returncode} == {}
    assert blocks(README, "text")[0] in done["run --offers blind --out runs/blind"].stdout
    assert "The SFC recovered k by name for 5 of 5" in done["audit runs/direct"].stdout
    assert "the grid and the trustee no more than chance" in " ".join(done["audit runs/blind"].stdout.split())
    assert "10 homes, 365 days" in done["plan court/scenario.toml --out court/plan"].stdout
    assert "8 RUs, 48 slots" in done["run mine/scenario.toml"].stdout


@needs_shared
def test_the_fontana_example_is_the_shared_scenario():
    example = runpy.run_path(ROOT / "examples" / "fontana.py")["scenario"](
        SHARED / "data" / "fontana", "masked", 2
    )
    shared = commonwatt.load(SHARED / "scenarios" / "fontana-year.toml", {"time.slots": 48})
    ours = commonwatt.load(example)
    assert (ours.calendar, ours.market) == (shared.calendar, shared.market)
    assert list(inputs_of(ours)) == list(inputs_of(shared))


@needs_shared
def test_the_fontana_example_says_what_the_homes_get(capsys):
    runpy.run_path(ROOT / "examples" / "fontana.py")["main"](SHARED / "data" / "fontana", days=2)
    given_up = re.findall(r"above feed-in, and give up (\d+) kWh", capsys.readouterr().out)
    assert [int(kwh) > 0 for kwh in given_up] == [True, True, False, True]


@pytest.mark.parametrize("code", everywhere(lambda page: blocks(page, "python")))
def test_python_examples_run(code, tmp_path):
    write_starter(tmp_path / "mine")
    printed = subprocess.check_output([sys.executable, "-c", code], cwd=tmp_path, text=True)
    assert float(printed.split()[0]) > 0


@pytest.mark.parametrize("words", everywhere(commands))
def test_commands_and_flags_exist(words):
    command = typer.main.get_command(app).commands[words[0]]
    assert command.make_context(words[0], words[1:]).args == []


@pytest.mark.parametrize("text", everywhere(lambda page: blocks(page, "toml")))
def test_scenario_examples_load(text, tmp_path):
    example = tomllib.loads(text)
    starter = write_starter(tmp_path)
    if "vary" in example:
        (tmp_path / "study.toml").write_text(text)
        write_starter(tmp_path / "scenarios")
        battery = "\n[sfc.battery]\ncapacity = 1\npower = 1\n"
        (tmp_path / example["scenario"]).write_text(
            starter.read_text().replace("slots = 48", "slots = 1") + battery
        )
        done = cli("study", "study.toml", cwd=tmp_path)
        assert done.returncode == 0, done.stderr
        return
    if "spot.xml" in text:
        start = datetime.fromtimestamp(commonwatt.load(starter).calendar.start, UTC)
        (tmp_path / "spot.xml").write_text(entsoe(entsoe_series([80] * 48, start=start)))
    if "generation" in example:
        (tmp_path / "solar").mkdir()
        for name in ("solar.csv", "solar/2024-06.csv"):
            (tmp_path / name).write_bytes((tmp_path / "flat-1.csv").read_bytes())
        example = {"ru.flat-1.generation": example["generation"]}
    elif "ru" not in example:  # A fragment, which is laid over the starter scenario.
        example = {f"{table}.{key}": value for table, keys in example.items() for key, value in keys.items()}
    assert commonwatt.load(starter, example).calendar.slots > 1


def test_every_scenario_key_is_documented():
    text = "".join(page.read_text(encoding="utf-8") for page in PAGES)
    for module in ("commonwatt.live.settings", "commonwatt.joining.data"):  # A party's own keys.
        importlib.import_module(module)
    keys = {key for table in tables.Table.__subclasses__() for key in table.model_fields}
    assert {key for key in keys if not re.search(rf"[`.\[\n]{key}[`\] ]", text)} == set()


def test_the_public_names_are_listed():
    text = (ROOT / "docs" / "interface.md").read_text(encoding="utf-8")
    names = [*commonwatt.__all__, *typer.main.get_command(app).commands]
    assert [name for name in names if not re.search(rf"\| `{name}\b", text)] == []


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!https?:|#)([^)#]+)", page.read_text(encoding="utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []
