import pytest

import commonwatt
from commonwatt.broker.access import TABLE
from commonwatt.hosting.narration import Narrator
from commonwatt.protocol import messages as m
from commonwatt.protocol import topics
from commonwatt.simulation.enrolment import manifest_of
from tests.support import community


def narrator(offers="blind", **top):
    manifest = manifest_of(commonwatt.load(community(offers=offers) | top))
    return Narrator(manifest.terms, manifest.names)


def test_readers_are_those_of_the_access_table_that_the_market_has():
    blind, masked = narrator(), narrator("masked")
    paths = {kind: topics.topic(kind, "sfc", "grid") for kind in TABLE}
    assert {
        kind: blind.readers(paths[kind]) for kind in ("call", "ask", "bid", "pin", "share", "result")
    } == {
        "call": "all",
        "ask": "RUs",
        "bid": "all three",
        "pin": "sfc, grid",
        "share": "grid",
        "result": "observer",
    }
    assert (blind.readers(paths["status"]), masked.readers(paths["status"])) == ("all three", "sfc, grid")
    assert masked.readers("unheard-of") == "?"


@pytest.mark.parametrize("words", ["AAAAAAAAAAAAAAAAAAAAAA==", "16 bytes, sha256 0123456789abcdef"])
def test_a_bid_has_the_same_size_on_the_wire_and_in_the_trace(words):
    assert narrator().say(m.Bid(slot=0, prices="0" * 16, words=words)) == "bids, masked: 16 bytes"


def test_an_ask_that_points_past_its_lists_is_still_told():
    assert narrator().say(m.Ask(slots=[0], sweeps=[[1]], sweep=[7])) == "has no price to ask"


@pytest.mark.parametrize(
    ("top", "said"),
    [({}, "retail 60, feed-in -1.5 cents/kWh"), ({"currency": "GBP"}, "retail £0.60, feed-in -£0.015/kWh")],
)
def test_prices_are_told_in_the_currency(top, said):
    assert narrator(**top).say(m.Tariff(start=0, retail=[60_000_000], feed_in=[-1_500_000])).endswith(said)
