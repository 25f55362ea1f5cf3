"""Blur: one draw for all time, which changes nothing else, and the most that anyone can then expect to name."""

import json
import math
from random import Random

import numpy as np
import pytest
from pytest import approx

import commonwatt
from commonwatt.agents.folder import Folder
from commonwatt.audit import audit
from commonwatt.audit.blur import bound
from commonwatt.errors import InputError
from commonwatt.joining import pinning, request
from commonwatt.protocol.messages import Bid, Offer
from tests.support import cli, community, invoke
from tests.support.bench import Bench, Cast
from tests.support.joined import Joined, street, toml


def crowd(homes, blur, **market):
    document = community((), demand=10 * homes, **market)
    document["ru"] = [
        {"name": "ru", "count": homes, "generation": 10, "k": {"uniform": [90, 150]}, "blur": blur}
    ]
    return document


def draws(scenario):
    return np.array([np.log(unit.household.stated_k / unit.household.k) for unit in scenario.rus])


def test_each_home_draws_once_from_a_laplace_distribution():
    drawn = draws(commonwatt.load(crowd(4000, 0.1, offers="direct") | {"time": {"slots": 3}}))
    assert (drawn == drawn[:, :1]).all()
    assert (np.abs(drawn).mean(), drawn.mean(), drawn.std()) == approx(
        (0.1, 0, 0.1 * math.sqrt(2)), abs=0.007
    )


def test_it_follows_from_the_seed_and_changes_no_other_draw():
    def loaded(blur, seed=3):
        document = crowd(5, blur) | {"seed": seed, "time": {"slots": 4}}
        return commonwatt.load(
            document, {"sfc.demand": {"uniform": [5, 50]}, "grid.retail": {"uniform": [30, 60]}}
        )

    plain, blurred = loaded(0), loaded(0.1)
    assert (plain.demand.tolist(), plain.retail.tolist()) == (
        blurred.demand.tolist(),
        blurred.retail.tolist(),
    )
    assert [unit.household.k[0] for unit in plain.rus] == [unit.household.k[0] for unit in blurred.rus]
    assert not draws(plain).any() and (draws(blurred) == draws(loaded(0.1))).all()
    assert (draws(blurred) != draws(loaded(0.1, seed=4))).all()


@pytest.mark.parametrize("offers", ["direct", "blind"])
def test_all_that_a_home_sends_follows_from_the_blurred_k_alone(offers):
    cast = Cast(crowd(3, 0.2, offers=offers, step=13, search="sweep"))

    def said():
        sent = [(sender, message) for _, sender, message in Bench(cast).run().sent if sender in cast.homes]
        return [(sender, message.kind if message.kind == "invoice" else message) for sender, message in sent]

    before = said()
    for home in cast.homes:
        cast.series[home] = cast.series[home] | {"k": cast.series[home]["k"] * 2}
    assert said() == before and any(isinstance(message, Bid | Offer) for _, message in before)


@pytest.mark.parametrize(
    ("keys", "problem"),
    [
        ({"k": None, "load": 2, "blur": 0.1}, "blur: cannot hide a k that follows from load"),
        ({"acts_as_k": 100, "blur": 0.1}, "give either blur or acts_as_k"),
        ({"blur": -0.1}, "blur: .*0"),
        ({"blur": math.nan}, "blur"),
        ({"blur": "much"}, "blur"),
    ],
)
def test_it_is_refused_where_it_could_not_hold(keys, problem):
    with pytest.raises(InputError, match=problem):
        commonwatt.load(community(), {f"ru.ru2.{key}": value for key, value in keys.items()})


@pytest.mark.parametrize(("blur", "alone", "in_range"), [(0.1, 0.096, 0.132), (0.2, 0.049, 0.087)])
def test_the_bound_is_the_chance_of_the_best_guess(blur, alone, in_range):
    assert (bound(blur), bound(blur, (90, 150))) == approx((alone, in_range), abs=0.002)
    assert bound(0) == bound(blur, (100, 101)) == 1 and bound(blur, (1e-3, 1e6)) == bound(blur)


def test_the_audit_of_a_direct_market_names_one_k_in_ten_where_it_would_name_all(market):
    plain, blurred = (
        market(crowd(homes, blur, offers="direct", timeout=120)) for homes, blur in ((20, 0), (300, 0.1))
    )
    assert audit(plain)["sfc"]["attributed"] == 1 and "blur" not in audit(plain)
    report = audit(blurred, k_range=(90, 150))
    assert report["blur"] == approx(
        {"bound": 0.095, "bound_in_range": 0.131, "measured": report["sfc"]["attributed"]}, abs=1e-3
    )
    assert report["sfc"]["attributed"] == approx(0.095, abs=0.04)
    assert report["sfc"]["generation"]["attributed"] == 1
    assert "can expect to name more than 9.5%" in " ".join(invoke("audit", blurred.path).split())


HOME = {"generation": 10, "k": 120, "blur": 0.1}


def draw_of(folder):
    return Folder(folder).secrets().blur.draw


def test_join_draws_it_from_the_system_and_keeps_it_with_the_secrets(tmp_path):
    scenario = street()
    scenario["ru"][0] |= HOME
    joined = Joined(scenario, tmp_path).admit()
    folder = joined.folders["flat-1"]
    assert draw_of(folder) != draw_of(joined.join("flat-1", tmp_path / "again"))
    assert "blur" not in (folder / "request.json").read_text() + joined.roster.read_text()
    pinning.prepare([folder], joined.roster)
    assert json.loads((folder / "inputs.json").read_bytes())["series"]["acts_as_k"] == approx(
        120 * math.exp(draw_of(folder))
    )


def test_the_systems_draws_have_the_same_distribution():
    own = request.Unpinned.model_construct(blur=0.1)
    drawn = np.array([request._blur(own, None).draw for _ in range(20_000)])
    assert (np.abs(drawn).mean(), drawn.mean(), drawn.std()) == approx((0.1, 0, 0.1 * math.sqrt(2)), abs=0.01)


def test_join_offers_it_and_a_home_that_joins_again_can_keep_its_draw(tmp_path, monkeypatch):
    # A draw near 0 would by chance read like the margin, which `join` does print.
    monkeypatch.setattr("commonwatt.joining.request._OS", Random(0))
    joined = Joined(street(), tmp_path)

    def join(out, data, *more, run=invoke):
        (tmp_path / "mine.toml").write_text(toml(data))
        own = ("--as", "flat-1", "--data", tmp_path / "mine.toml", "--out", tmp_path / out)
        return run("join", joined.market / "invitation.json", *own, *more)

    assert "add `blur = 0.1`" in join("plain", {"generation": 10, "k": 120})
    assert "blur" not in join("measured", {"generation": 10, "load": 2})
    assert "--keep-blur" in (said := join("first", HOME)) and f"{draw_of(tmp_path / 'first'):.3f}" not in said
    join("second", HOME, "--keep-blur", tmp_path / "first")
    assert draw_of(tmp_path / "second") == draw_of(tmp_path / "first")
    for data, earlier, problem in (
        (HOME | {"blur": 0.2}, "first", "drew with blur = 0.1"),
        (HOME, "plain", "has no draw to keep"),
        (HOME, "nowhere", "nowhere"),
    ):
        done = join("third", data, "--keep-blur", tmp_path / earlier, run=cli)
        assert done.returncode == 2 and problem in done.stderr and not (tmp_path / "third").exists()
