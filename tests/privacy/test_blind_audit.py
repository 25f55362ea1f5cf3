"""The audit of blind runs: what the opened prices and totals give away, to whom, and what stops it."""

import json
import shutil
from itertools import combinations

import numpy as np
import pytest

from commonwatt.audit import audit
from commonwatt.audit.curves import read_curves
from commonwatt.audit.evidence import curves_of, read_households, read_views
from commonwatt.audit.inference import Guesses, infer
from commonwatt.audit.opened import absent_k, by_bounds, meter_steps, slope_bounds, unnamed_k
from commonwatt.audit.scoring import Decoys, close, score
from commonwatt.audit.view import Opened
from commonwatt.errors import InputError
from commonwatt.game.ru import offer
from commonwatt.protocol.attendance import Attendance
from commonwatt.protocol.crypto.masks import blocks_of
from commonwatt.protocol.crypto.pairs import HeldMasks
from commonwatt.protocol.messages import Ask, Bid
from commonwatt.protocol.terms import THREE
from commonwatt.protocol.topics import from_base64
from commonwatt.protocol.units import PER_CENT
from commonwatt.runs.folder import RunFolder
from commonwatt.runs.tables import read_table
from tests.support import cli, community
from tests.support.blind import honest

KS = np.array([93.0, 104.5, 118.2, 131.7, 146.1])
PARTIES = ("sfc", "trustee", "grid", "broker", "neighbour")
SLOTS = 240


def weather(slots, seed=0):
    """A sun for all, and passing shade for each roof."""
    rng = np.random.default_rng(seed)
    return rng.uniform(3, 5, (slots, 1)) * np.where(
        rng.random((slots, 5)) < 0.1, 0.1, rng.uniform(0.7, 1, (slots, 5))
    )


def blind(market, generation, minutes=60, **each):
    document = community(KS.tolist(), len(generation), demand=20, offers="blind", horizon=120, timeout=120)
    document["time"]["minutes"] = minutes
    for number, ru in enumerate(document["ru"]):
        ru |= {"generation": generation[:, number].tolist(), **each}
    return market(document)


def opened(generation, k=KS):
    """What Algorithm 1 opens at a step of 0.5 and a retail price of 60, and the total `k` of those who sell."""
    prices = np.arange(8.95, 60, 0.5)
    offers = offer(prices[:, None, None], k, generation, 0).round(6)
    best, slots = ((60 - prices[:, None]) * offers.sum(axis=2)).argmax(axis=0), np.arange(len(generation))
    price, sold, ones = prices[best], offers[best, slots], np.ones(len(slots))
    result = Opened(slots, price, price - 0.5, price + 0.5, 60 * ones, sold.sum(axis=1), np.inf * ones)
    traded = result.total > 0
    return result.only(traded), ((sold > 0) * k).sum(axis=1)[traded]


@pytest.fixture(scope="module")
def metered(market):
    return blind(market, weather(SLOTS).round(3))


@pytest.fixture(scope="module")
def paper(market):
    return market(None, {"market.offers": "blind", "market.timeout": 120})


def test_a_winning_price_bounds_the_sellers_total_k():
    result, slope = opened(weather(500))
    low, high = slope_bounds(result)
    assert ((low <= slope) & (slope <= high)).all()
    assert np.median(high / low) < 1.1


def test_bounds_alone_give_constant_k_in_time():
    result, _ = opened(weather(3000))
    assert meter_steps(result, 1e-6) is None
    assert by_bounds(result)[0].value == pytest.approx(KS.sum(), rel=1e-3)
    assert close(np.array(unnamed_k(result, 5, 10**6))[:, None], KS).any(axis=0).sum() >= 3


def test_generation_in_whole_watt_hours_gives_k_exactly():
    result, _ = opened(weather(400).round(3))
    assert meter_steps(result, 1e-6) == 1000
    assert sorted(unnamed_k(result, 5, 10**6)) == pytest.approx(KS.tolist(), rel=1e-5)


def test_a_long_absence_names_a_homes_k():
    counted = np.ones((600, 5), bool)
    counted[:200, 2] = False
    result, _ = opened(weather(600) * counted)
    assert dict(absent_k(result, counted[result.slot])) == {2: pytest.approx(KS[2], rel=0.01)}


def test_constant_k_leaks_unnamed_to_whoever_sees_prices_and_totals(metered):
    report = audit(metered, k_range=(90, 150))
    assert [report[party]["unattributed"] for party in PARTIES] == [1, 1, 1, 1, 0]
    for party in PARTIES:
        assert report[party]["unattributed_chance"] < 0.25
        assert report[party]["attributed"] == pytest.approx(report[party]["attributed_chance"])
    assert "the trustee found k" in report["verdict"]
    assert audit(metered, 3)["sfc"]["unattributed"] == 0


def test_blur_leaves_those_attacks_with_values_that_are_not_the_homes(market):
    report = audit(blind(market, weather(SLOTS).round(3), blur=0.2), k_range=(90, 150))
    assert report["sfc"]["unattributed"] <= 0.4 and report["pairs"]["sfc+grid"]["attributed"] <= 0.2
    assert report["blur"]["measured"] <= 0.2 and "With this blur" in report["verdict"]


def test_four_rounded_bills_name_k_to_the_grid_where_all_roofs_follow_one_sun(market):
    sun = np.random.default_rng(0).uniform(2, 5, (SLOTS, 1))
    report = audit(blind(market, sun * [1.1, 0.8, 1.3, 0.9, 1.0], minutes=720), pairs=False)
    assert report["grid"]["assuming_alike"]["attributed"] == 1
    assert report["trustee"]["assuming_alike"]["attributed"] < 0.2
    assert "the grid gets k by name" in report["verdict"] and "pairs" not in report


def test_the_audit_gives_the_grid_the_bills_that_it_has(metered):
    (sales,) = read_views(metered, None)[0]["grid"].sales()
    assert sales.rounded and sales.slots == range(SLOTS)
    assert [total.cents for total in sales.totals.values()] == [
        round(ru["revenue"]) for ru in read_table(metered.rus)
    ]


def test_any_pair_finds_every_k_by_name(metered):
    report = audit(metered)
    assert [scores["attributed"] for scores in report["pairs"].values()] == [1, 1, 1]
    assert report["pairs"]["sfc+trustee"]["generation"]["attributed"] > 0.8
    assert "can read each home's bid. They recover k by name" in report["pairs_verdict"]


@pytest.mark.parametrize("pair", list(combinations(THREE, 2)))
def test_the_keys_of_any_pair_do_read_a_bid_and_those_of_one_do_not(pair):
    bench = honest()
    (bid,) = bench.messages(Bid, "ru1")
    (sweep,) = bench.messages(Ask)[0].prices
    words, held = np.frombuffer(from_base64(bid.words), "<u8").reshape(-1, 2), {}
    offers = offer(np.array(sweep) / PER_CENT, 90, 10, 0)
    for party, reads in zip(pair, (False, True), strict=True):
        shares = HeldMasks(bench.cast.signing_keys(party)).shares(
            "ru1", blocks_of([bid.slot] * len(sweep), sweep), words
        )
        held |= {(THREE.index(party) + at) % 3: share for at, share in enumerate(shares)}
        kwh = sum(held.values())[:, 0] / bench.cast.terms.blind.per_kwh
        assert np.allclose(kwh, offers, atol=1e-6) == reads


def test_in_version_2_a_pair_had_only_the_curve_and_needed_the_grid_for_names(metered):
    views, slots = read_views(metered, None)
    curves = curves_of(read_households(metered), views["sfc"], slots, metered.manifest.terms.blind.per_kwh)
    found = read_curves([curve._replace(bids=None) for curve in curves], slots, len(KS))
    assert sorted(found.usual) == pytest.approx(KS.tolist(), rel=0.01)
    assert np.isnan(infer(views["trustee"], slots, found).k.named).all()
    assert close(infer(views["grid"], slots, found).k.named, KS).all()


def test_the_curves_given_to_pairs_pass_through_what_the_market_opened(metered):
    views, slots = read_views(metered, None)
    view, per_kwh = views["sfc"], metered.manifest.terms.blind.per_kwh
    curves = {curve.slot: curve for curve in curves_of(read_households(metered), view, slots, per_kwh)}
    result = view.opened(slots)
    assert len(result.slot) > 200
    for slot, price, total in zip(result.slot, result.price, result.total, strict=True):
        assert curves[slot].supply[curves[slot].prices == price] == pytest.approx([total], abs=1e-6)


def test_a_single_partys_guesses_do_not_change_with_the_truth(metered, tmp_path):
    copy = RunFolder(shutil.copytree(metered.path, tmp_path / "copy"))
    for ru in ("ru2", "ru3", "ru4", "ru5"):
        shutil.rmtree(copy.party(ru).path)
    true, bare = (read_views(run, None)[0] for run in (metered, copy))
    np.testing.assert_array_equal(infer(true["grid"], SLOTS), infer(bare["grid"], SLOTS))
    assert audit(copy, 5)["pairs"] == {}
    assert "not scored" in audit(copy, 5)["pairs_verdict"]


def test_one_slot_gives_no_single_party_anything(paper):
    report = json.loads(cli("audit", paper.path, "--json").stdout)
    assert {report[party][field] for party in PARTIES for field in ("attributed", "unattributed")} == {0}
    assert report["pairs"]["sfc+trustee"]["attributed"] == 1
    text = cli("audit", paper.path, "--k-range", 90, 150).stdout
    assert "SFC + trustee" in text
    assert "no more than chance" in " ".join(text.split())


@pytest.mark.parametrize("k_range", [(0, 1), (2, 1), (1, np.inf), (np.nan, 1)])
def test_a_senseless_range_is_refused(paper, k_range):
    with pytest.raises(InputError, match="range of k"):
        audit(paper, k_range=k_range)


def test_a_trace_that_lacks_the_tariff_or_holds_nonsense_is_audited_as_far_as_it_goes(paper, tmp_path):
    copy = RunFolder(shutil.copytree(paper.path, tmp_path / "copy"))
    lines = copy.trace.read_text().splitlines()
    outcome = json.loads(next(line for line in lines if '/outcome"' in line))
    everyone = dict.fromkeys(["stranger", *copy.manifest.names], "silent")
    changes = [
        {"prices": [-1]},
        {"prices": []},
        {"supply_kwh": [1e300]},
        {"demand_kwh": [0]},
        {"left_out": everyone},
    ]
    traces = [[json.dumps(outcome | {"payload": outcome["payload"] | change}), *lines] for change in changes]
    for trace in (*traces, [line for line in lines if "/tariff" not in line]):
        copy.trace.write_text("\n".join(trace) + "\n")
        assert audit(copy)["sfc"]["unattributed"] == 0
    copy.trace.write_text("")
    assert audit(copy)["slots"] == 0


@pytest.mark.parametrize("varies", [False, True])
def test_knowing_only_how_k_is_drawn_scores_what_chance_does(varies):
    rng, homes, scores = np.random.default_rng(0), Attendance({"all": tuple("abcdefgh")}), []
    for _ in range(25):
        truth = (
            100 + rng.exponential(20, (28, 8)) if varies else rng.uniform(90, 150, (1, 8)).repeat(7, axis=0)
        )
        guess = np.broadcast_to(np.linspace(100, 115, 8) if varies else np.linspace(95, 145, 8), truth.shape)
        scores.append(
            score(Guesses(np.full(truth.shape, np.nan), guess), truth, homes, Decoys(truth, truth > 0, 1))
        )
    hits, chance = np.mean([(each.unattributed, each.unattributed_chance) for each in scores], axis=0)
    assert chance == pytest.approx(hits, rel=0.25)
    assert sum(each.beyond_luck for each in scores) <= 5


def test_a_k_that_hardly_varies_is_not_its_own_decoy():
    truth = KS * np.random.default_rng(0).uniform(0.998, 1.002, (30, 5))
    guesses = Guesses(np.full(truth.shape, np.nan), np.broadcast_to(KS, truth.shape))
    assert score(guesses, truth, Attendance({"all": tuple("abcde")}), Decoys(truth, truth > 0, 1)).beyond_luck
