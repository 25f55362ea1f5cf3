"""Studies, stored runs and audits from Python, and the audit's columns."""

import json
import shutil
import traceback

import numpy as np
import pandas as pd
import pytest

import commonwatt
from commonwatt.scenario.starter import write_starter
from commonwatt.studies.design import read_study
from commonwatt.studies.study import run_study
from tests.support import ROOT, cli, community, invoke, runs
from tests.support.twins import Learner

HOUR, DAY = (ROOT / f"examples/studies/scenarios/{name}.toml" for name in ("hour", "day"))


def test_the_rows_are_those_of_the_commands_table(tmp_path, read_csv):
    flags = ("--vary", "sfc.demand=10,150", "--vary", "market.offers=blind,masked", "--seeds", 2, "--jobs", 1)
    done = cli("study", HOUR, *flags, "--solver", "memory", "--out", tmp_path)
    assert done.returncode == 0 and "in memory" in done.stdout, done.stderr
    vary = {"sfc.demand": np.array([10, 150]), "market.offers": ("blind", "masked")}
    rows, stored = (
        commonwatt.study(HOUR, vary=vary, seeds=np.int64(2), solver="memory"),
        read_csv(tmp_path / "study.csv"),
    )
    assert len(rows) == 8 and json.loads(json.dumps(rows)) == rows
    for row, line in zip(rows, stored, strict=True):
        assert list(row) == list(line)
        assert row == pytest.approx(
            {key: type(row[key])(text) if text else None for key, text in line.items()}, abs=1e-8
        )


def test_memory_and_the_broker_give_the_same_rows(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    scenario = commonwatt.load(DAY, {"ru.home.count": 4, "market.horizon": 6})
    real, found = (
        commonwatt.study(
            scenario, {"market.offers": ["masked", "blind"]}, solver=solver, responses={"home-1": Learner()}
        )
        for solver in (None, "memory")
    )
    for ours, theirs in zip(found, real, strict=True):
        assert ours | {"solver": "broker"} == pytest.approx(theirs, abs=1e-6)
    assert list(tmp_path.iterdir()) == []


def test_a_loaded_scenario_keeps_its_overrides_and_its_files(tmp_path, monkeypatch):
    monkeypatch.chdir(write_starter(tmp_path / "mine").parent)
    scenario = commonwatt.load("scenario.toml", {"sfc.demand": 3})
    wanted = [
        commonwatt.simulate(commonwatt.load("scenario.toml", {"sfc.demand": 3, "seed": n})).cost
        for n in (4, 9)
    ]
    monkeypatch.chdir(tmp_path)
    halved = commonwatt.study(scenario, {"ru.house.generation.scale": [0.6]}, seeds=[4], solver="memory")
    shutil.rmtree(tmp_path / "mine")
    rows = commonwatt.study(scenario, seeds=[4, 9], solver="memory")
    assert [row["cost"] for row in rows] == pytest.approx(wanted) and halved[0]["cost"] > wanted[0] != wanted[
        1
    ]


def test_whole_series_can_be_varied_however_alike_they_print():
    long = np.full((2, 2000), 50.0)
    long[1, 1000] = 0
    timed = [
        pd.Series(row, pd.date_range("2024-01-01", periods=2000, freq="h"), name="demand") for row in long
    ]
    for values in (long, timed):
        rows = commonwatt.study(
            community(slots=2000, offers="blind"), {"sfc.demand": values}, solver="memory"
        )
        assert [row["baseline_cost"] for row in rows] == [2000 * 3000, 1999 * 3000]


def test_a_study_file_can_be_given():
    rows = commonwatt.study(ROOT / "examples/studies/offers.toml", solver="memory")
    assert [round(row["saving_percent"], 1) for row in rows[1::2]] == [48.7, 48.7, 43.3]


def test_each_run_gets_a_learner_of_its_own():
    learner, document = Learner(), community(slots=5)
    rows = commonwatt.study(document, seeds=2, solver="memory", responses={"ru1": learner})
    assert learner.sales == []
    alone = commonwatt.simulate(document, responses={"ru1": learner}).cost
    assert [row["cost"] for row in rows] == pytest.approx([alone, alone]) and alone != commonwatt.simulate(
        document
    ).cost


def test_a_pricing_rule_chooses_the_memory_solver():
    rows = commonwatt.study(None, {"grid.retail": [40, 60]}, pricing=lambda market: market.retail / 2)
    assert [(row["solver"], round(row["price"], 9)) for row in rows] == [("memory", 20), ("memory", 30)]


@pytest.mark.parametrize("solver", ["memory", "broker"])
def test_a_callers_exception_ends_the_study_and_a_failed_run_is_a_row(solver, caplog):
    def my_response(price, home):
        raise KeyError("mine")

    with pytest.raises((KeyError, commonwatt.RunError)) as caught:
        commonwatt.study(None, {"sfc.demand": [20]}, solver=solver, responses={"ru1": my_response})
    shown = "".join(traceback.format_exception(caught.value))
    assert "in my_response" in shown and "run with sfc.demand = 20, seed 0" in shown
    bad, good = commonwatt.study(
        community(), {"ru.generation": [1, 9]}, solver=solver, responses={"ru1": lambda *_: 5}
    )
    assert "offered 5 kWh" in bad["error"] in caplog.text and bad["cost"] is None
    assert good["error"] is None and good["cost"] > 0


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"vary": {"sfc.demand": 5}}, "should be a list"),
        ({"vary": {"sfc.demand": np.array(5)}}, "should be a list"),
        ({"vary": {"market.offers": "blind"}}, "should be a list"),
        ({"vary": ["sfc.demand"]}, "should map dotted keys"),
        ({"vary": {"sfc.demnd": [1]}}, "did you mean 'demand'"),
        ({"seeds": [1, 1]}, "different whole numbers"),
        ({"seeds": 0}, "seeds"),
        ({"solver": "memory", "vary": {"faults.loss": [0, 0.1]}}, "memory solver sends no messages"),
        ({"solver": "memory", "audit": True}, "sends none; use the broker"),
        ({"solver": "broker", "pricing": max}, 'needs solver="memory"'),
        ({"solver": "exact", "responses": {"ru1": max}}, "only the best response"),
        ({"responses": {"nobody": max}}, "no RU of ours"),
    ],
)
def test_a_bad_study_is_refused(arguments, message):
    with pytest.raises(commonwatt.InputError, match=message):
        commonwatt.study(**arguments)


def test_a_stored_run_is_read_and_audited_as_the_command_does(tmp_path_factory):
    folder = runs.blind(tmp_path_factory.getbasetemp())
    result = commonwatt.read_run(str(folder))
    assert (result.folder, result.price, len(result.slots), len(result.rus)) == (
        folder,
        result.summary["price"],
        4,
        5,
    )
    assert result.summary == json.loads((folder / "summary.json").read_text())
    assert result.audit() == json.loads(invoke("audit", folder, "--json"))
    narrowed = result.audit(slots=np.int64(2), k_range=np.array([90.0, 150.0]))
    assert narrowed == json.loads(invoke("audit", folder, "--json", "--slots", 2, "--k-range", 90, 150))


@pytest.mark.parametrize("stored", ["stored/finished", "version2/stored/finished"])
def test_what_each_release_stored_is_read(stored):
    result = commonwatt.read_run(ROOT / "tests/release" / stored)
    assert sum(row["cost"] for row in result.slots) == pytest.approx(result.cost)
    assert result.audit()["slots"] == len(result.slots)


def test_what_is_no_finished_run_is_refused(tmp_path):
    interrupted = ROOT / "tests/release/version2/stored/interrupted"
    for folder, message in (
        (tmp_path / "absent", "no such folder"),
        (tmp_path, "not a run folder"),
        (interrupted, "--resume"),
    ):
        with pytest.raises(commonwatt.InputError, match=message):
            commonwatt.read_run(folder)


def test_an_audit_is_plotted_beside_what_the_study_plots():
    offers = ROOT / "examples/studies/offers.toml"
    assert read_study(offers, audit=True).plot[:3] == ["saving_percent", "gain", "audit_sfc_attributed"]
    assert read_study(offers, audit=True, plot=["audit_grid_attributed"]).plot == ["audit_grid_attributed"]


def test_privacy_against_cost_is_one_command(tmp_path, read_csv):
    done = cli("study", "--vary", "market.offers=direct,blind", "--audit", "--out", tmp_path / "study")
    assert done.returncode == 0 and "audit_sfc_attributed" in done.stdout, done.stderr
    direct, blind = read_csv(tmp_path / "study/study.csv")
    assert (direct["audit_sfc_attributed"], direct["audit_sfc_generation_attributed"]) == ("1", "1")
    assert direct["audit_trustee_attributed"] == direct["audit_sfc_grid_attributed"] == ""
    audit = commonwatt.run(commonwatt.load(None, {"market.offers": "blind"}), out=tmp_path / "run").audit()
    for field in ("attributed", "attributed_chance", "unattributed", "unattributed_chance"):
        assert float(blind[f"audit_grid_{field}"]) == pytest.approx(audit["grid"][field])
        assert float(blind[f"audit_sfc_trustee_{field}"]) == pytest.approx(
            audit["pairs"]["sfc+trustee"][field]
        )
    assert "Preferences that the facility finds, by name (%)" in (tmp_path / "study/study.html").read_text(
        "utf-8"
    )


@pytest.mark.browser
def test_the_page_speaks_plainly_and_in_the_scenarios_currency(tmp_path, show):
    vary = ["grid.retail=40,60", "ru.ru1.generation=10,20", "currency=EUR", "sfc.demand=50"]
    run_study(read_study(None, vary, solver="memory", plot=["cost", "price"]), tmp_path, jobs=1)
    with show(tmp_path / "study.html") as page:
        head = ["Retail price (€/kWh)", "Generation: ru1 (kWh a slot)", "Facility's cost (€)"]
        assert page.locator("th").all_text_contents() == [*head, "Mean price paid to homes (€/kWh)"]
        assert page.locator("tbody tr").nth(2).locator("td").all_text_contents() == [
            "0.6",
            "10",
            "19.14",
            "0.2545",
        ]
        assert {head[0], head[2]} < set(page.locator(".chart text").all_text_contents())
        assert page.locator(".legend button").first.text_content() == "Generation: ru1 = 10 kWh a slot"
        assert not any(word in page.locator("main").inner_text() for word in ("cents", "SFC", "RU", "sfc."))
