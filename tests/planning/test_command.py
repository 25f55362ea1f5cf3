"""`commonwatt plan` as a user runs it, and the files that it writes."""

import json
import re

import numpy as np
import pytest

import commonwatt
from commonwatt.planning.assessment import SCHEMES, assess
from commonwatt.planning.files import write_plan
from tests.support import cli, files_of, invoke
from tests.support.buildings import building, random_building
from tests.support.runs import MARKUP

HOSTILE = [MARKUP, "=1+1", "../plan", "nul", "Zoë \u202eretniw", "W" * 100]
SUN = [0, 0, 3, 5, 0, 0] * 365


def written(document, folder, **overrides):
    return write_plan(assess(commonwatt.load(document, overrides)), folder)


def text_of(path):
    return re.sub(
        "<[^>]+>", " ", path.read_text(encoding="utf-8").partition("<main>")[2].partition("</main>")[0]
    )


@pytest.fixture(scope="module")
def starter(tmp_path_factory):
    """The newcomer's two commands."""
    folder = tmp_path_factory.mktemp("starter")
    command = cli("init", "mine", "--building", cwd=folder).stdout.split("commonwatt ")[-1].split()
    done = cli(*command, cwd=folder)
    assert done.returncode == 0 and "warning" not in done.stderr
    (out,) = (folder / "runs").iterdir()
    return out, done.stdout


@pytest.fixture(scope="module")
def hostile(tmp_path_factory):
    homes = {name: (SUN if n < 4 else 0, 1 + n / 7) for n, name in enumerate(HOSTILE)}
    document = building(homes, 4, time={"minutes": 240}, plan={"batteries": [5], "battery_cost": 50_000})
    return written(
        document | {"currency": "CHF", "name": "<i>Elm</i> & $title"}, tmp_path_factory.mktemp("hostile")
    )


def test_a_newcomer_gets_a_report_in_two_commands(starter, read_csv):
    out, said = starter
    found = json.loads((out / "plan.json").read_text())
    before, after = (found["schemes"][name]["total"] for name in ("none", "mid-market"))
    assert re.search(rf"mid-market +€{after / 100:,.2f} .* €{(before - after) / 100:,.2f} ", said)
    assert all(f"\n  {scheme} " in said for scheme in SCHEMES) and "10 kWh, 5 kW" in said
    assert "10 homes, 6 with solar panels" in text_of(out / "plan.html")
    assert len(list((out / "homes").iterdir())) == 10
    sunniest = {
        row["day"]: float(row["generation_kw"]) for row in read_csv(out / "days.csv") if row["hour"] == "12"
    }
    assert list(sunniest) == [
        "A typical summer day (June to August)",
        "A typical winter day (December to February)",
    ]
    assert np.divide(*sunniest.values()) > 2


def test_the_tables_hold_the_same_figures(starter, read_csv):
    out = starter[0]
    found = json.loads((out / "plan.json").read_text())
    schemes = found["schemes"]
    for row in read_csv(out / "schemes.csv"):
        for key in ("facility", "total", "shared_kwh"):
            assert float(row[key]) == pytest.approx(schemes[row["scheme"]][key])
        assert float(row["saving"]) == pytest.approx(schemes["none"]["total"] - float(row["total"]), abs=1e-6)
    for row in read_csv(out / "homes.csv"):
        assert float(row["bill"]) == pytest.approx(schemes[row["scheme"]]["homes"][row["name"]])
    assert [float(row["npv"]) for row in read_csv(out / "batteries.csv")] == pytest.approx(
        [each["npv"] for each in found["batteries"]]
    )
    months = [row for row in read_csv(out / "months.csv") if row["name"] == "home-2"]
    before, after = (schemes[name]["homes"]["home-2"] for name in ("none", "mid-market"))
    share = (schemes["none"]["facility"] - schemes["mid-market"]["facility"]) / 10
    totals = [
        sum(float(row[key]) for row in months) for key in ("before", "after", "facility_share", "saving")
    ]
    assert len(months) == 12 and totals == pytest.approx([before, after, share, before - after + share])
    page = " ".join(text_of(out / "homes" / "home-2.html").split())
    assert "Total " + " ".join(f"{cents / 100:,.2f}" for cents in totals) in page


def test_the_boards_page_has_no_jargon_and_names_no_home(starter, hostile):
    assert not re.search(r"\b(RUs?|SFC|Stackelberg|slots?|CO2|home-\d)\b", text_of(starter[0] / "plan.html"))
    for name in ("plan.html", "schemes.csv", "batteries.csv", "days.csv"):
        assert not re.search(r"onerror|=1\+1|\.\./plan|Zoë|WWW", (hostile / name).read_text(encoding="utf-8"))


def test_json_is_the_librarys_dictionary_and_no_results_are_overwritten(tmp_path):
    invoke("init", tmp_path, "--building")
    scenario = tmp_path / "scenario.toml"
    scenario.write_text(scenario.read_text().replace("slots = 8760", "slots = 48"))
    done = cli("plan", scenario, "--json", "--out", tmp_path / "out")
    assert json.loads(done.stdout) == commonwatt.plan(scenario)
    assert "warning: the data covers 2 days, which is less than a year" in done.stderr
    assert "less than a year" in text_of(tmp_path / "out" / "plan.html")
    before, again = files_of(tmp_path), cli("plan", scenario, "--out", tmp_path / "out")
    assert again.returncode == 2 and "is not empty" in again.stderr and files_of(tmp_path) == before


def test_the_starter_day_is_refused_for_its_homes_with_no_load(tmp_path):
    invoke("init", tmp_path / "mine")
    done = cli("plan", "mine/scenario.toml", cwd=tmp_path)
    assert done.returncode == 2 and "error: mine/scenario.toml: [[ru]] 'house-1' load: missing" in done.stderr
    assert not (tmp_path / "runs").exists()


def test_self_consumption_and_self_sufficiency(tmp_path, read_csv):
    """Of 10 kWh of solar and 20 of load, 2 are used by their owner, 3 go to the facility and 5 to a neighbour."""
    rows = read_csv(written(building({"a": (10, 2), "b": (0, 15)}, 3), tmp_path) / "schemes.csv")
    found = {row["scheme"]: (row["self_consumption"], row["self_sufficiency"]) for row in rows}
    assert [found[name] for name in ("none", "fixed", "everyone")] == [
        ("0.2", "0.1"),
        ("0.5", "0.25"),
        ("1", "0.5"),
    ]


def test_summer_is_the_sunnier_season_and_a_day_goes_by_the_local_clock(tmp_path, read_csv):
    sun = np.outer(2 + np.cos(np.arange(366) / 58), [0, 0, 12, 0]).ravel()
    time = {"minutes": 360, "timezone": "Australia/Brisbane"}
    rows = read_csv(written(building(dict.fromkeys("abc", (sun, 6)), 0, time=time), tmp_path) / "days.csv")
    assert rows[0]["day"] == "A typical summer day (December to February)"
    assert [(row["hour"], row["load_kw"], row["generation_kw"] != "0") for row in rows[:4]] == [
        (hour, "3", hour == "12") for hour in ("0", "6", "12", "18")
    ]


@pytest.mark.parametrize(
    ("roofs", "drawn"),
    [([1, 1], []), ([1, 1, 0, 0], ["Used"]), ([1, 1, 1], ["Used", "Solar", "Shared"])],
)
def test_no_curve_is_drawn_from_fewer_than_three_homes(roofs, drawn, tmp_path, read_csv):
    out = written(building({f"h{n}": ([roof, 7 * roof], 1) for n, roof in enumerate(roofs)}, 3), tmp_path)
    figures = re.search('id="figures"[^>]*>(.*?)</script>', (out / "plan.html").read_text(encoding="utf-8"))[
        1
    ]
    assert [series["name"] for figure in json.loads(figures) for series in figure["series"]] == drawn
    assert any(row["generation_kw"] for row in read_csv(out / "days.csv")) == ("Solar" in drawn)


@pytest.mark.parametrize("scheme", SCHEMES)
def test_any_scheme_can_lead_and_the_answer_is_three_sentences(scheme, tmp_path):
    plan = {"scheme": scheme, "batteries": [3], "battery_cost": 100}
    for number, document in enumerate((random_building(SCHEMES.index(scheme)), building({"a": (0, 0)}, 0))):
        out = written(document, tmp_path / str(number), plan=plan)
        answer = re.findall('<p class="answer">(.*?)</p>', (out / "plan.html").read_text(encoding="utf-8"))
        assert [len(re.findall(r"\.( |$)", each)) for each in answer] == [1, 1, 1]
        assert not any(re.search(r"\b(nan|inf|None)\b(?! of)", text_of(page)) for page in out.rglob("*.html"))


def test_names_stay_text_in_paths_and_spreadsheets(hostile, read_csv):
    rows = [row for row in read_csv(hostile / "homes.csv") if row["scheme"] == "none"]
    assert [row["name"] for row in rows] == [MARKUP, "'=1+1", *HOSTILE[2:]]
    assert {hostile / row["page"] for row in rows} == set((hostile / "homes").iterdir())


def fits(page):
    return page.locator("html, .scroll").evaluate_all("all => all.every(e => e.scrollWidth <= e.clientWidth)")


def printed_pages(page):
    page.set_viewport_size({"width": 1100, "height": 900})
    return len(re.findall(rb"/Type\s*/Page\b", page.pdf(format="A4")))


@pytest.mark.browser
def test_the_boards_page_fits_a_phone_and_three_sheets(starter, show):
    with show(starter[0] / "plan.html", width=375) as page:
        assert page.locator(".chart .series").count() == 6 and page.locator(".split > svg").count() == 7
        assert fits(page)
        assert printed_pages(page) <= 3


@pytest.mark.browser
def test_each_home_sees_its_own_name_as_text_and_no_other(hostile, show, read_csv):
    pages = list(dict.fromkeys(row["page"] for row in read_csv(hostile / "homes.csv")))
    for name, file in list(zip(HOSTILE, pages, strict=True))[::5]:
        with show(hostile / file, width=375) as page:
            assert page.text_content("h1") == f"What sharing would mean for {name}"
            assert [each for each in HOSTILE if each in page.inner_text("main")] == [name]
            assert "<i>Elm</i> & $title" in page.inner_text("main") and fits(page)
