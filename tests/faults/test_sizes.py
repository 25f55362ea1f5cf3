"""No scenario within the limits makes a message that is too big, and no slot's size ends a market."""

import numpy as np
import pytest

import commonwatt
from commonwatt.agents.link import Login
from commonwatt.agents.shell import Agent
from commonwatt.errors import InputError
from commonwatt.joining import layout
from commonwatt.joining.statement import read_statement
from commonwatt.protocol import sizes, topics
from commonwatt.protocol.books import SALES, WINDOWS
from commonwatt.protocol.crypto.sharing import MAX_MESSAGE
from commonwatt.protocol.machine import MarketError
from commonwatt.protocol.messages import (
    Award,
    Endorsement,
    Holding,
    Order,
    Outcome,
    Result,
    Search,
    Settled,
    Tried,
    Vote,
)
from commonwatt.protocol.terms import GRID, SFC, THREE
from commonwatt.protocol.units import MAX_HORIZON, MAX_PRICE, MAX_PRICES, PER_CENT
from commonwatt.scenario import names
from commonwatt.scenario.tables import MAX_RUS
from tests.support import community
from tests.support.bench import Bench, Cast, Journal
from tests.support.joined import Joined, play, street
from tests.support.mosquitto import needs_mosquitto

LONG, FLOAT, STAMP, PRICE = "x" * 44, -1.2345678901234567e-100, 2**40 - 1, -MAX_PRICE * PER_CENT
SIGNED = 200


def fits(message):
    return len(topics.encode(message)) + SIGNED <= topics.MAX_BYTES


def crowd(count, slots, **market):
    document = community((90, 120, 150), slots, horizon=MAX_HORIZON, step=26, **market)
    document["ru"].append({"name": LONG, "count": count, "generation": 10, "k": 100})
    return document


@pytest.mark.parametrize("offers", ["direct", "blind"])
def test_172_of_175_long_named_homes_may_be_away_for_a_window_of_1000_slots(offers):
    cast = Cast(crowd(172, 1000, offers=offers, search="sweep", startup=1))
    bench = Bench(cast, observed=True).run([*cast.terms.hubs, "ru1", "ru2", "ru3"])
    assert all(fits(message) for _, _, message in bench.sent) and bench.messages(Result)
    rows = list(WINDOWS.get(bench.books[SFC]).result.rows)
    assert {(row.rus, len(row.left_out), bool(row.price)) for row in rows} == {(3, 172, True)}
    assert all(SALES.get(bench.books["ru1"]).prices)
    late = cast.machine(f"{LONG}-1", books := Journal())
    late.receive(SFC, bench.messages(Award)[0], 0)
    assert (SALES.get(books).left_out, set(SALES.get(books).prices)) == (1000, {None})


def test_an_award_that_fits_lists_the_absent_in_each_slot_as_other_programs_expect():
    award = sizes.award_of((0, 1), (5, 5), (1.0, 1.0), [["a", "b"], ["a"]])
    assert award.absent == (("a", "b"), ("a",)) and b"throughout" not in topics.encode(award)


def test_rus_that_are_out_of_different_slots_cannot_make_the_lists_too_long(monkeypatch):
    def responses(party):
        """Offers that fall with the price, in every other slot."""
        if party.startswith(LONG):
            return lambda price, home: 100 / price if price > 20 and home.start.hour % 2 else 6
        return None

    cast = Cast(crowd(4, 20, offers="direct", search="sweep"))
    assert {row["rus"] for row in Bench(cast, responses=responses).run().slots} == {3, 7}
    monkeypatch.setattr(sizes, "ROOM", 2000)
    bench = Bench(cast, responses=responses).run()
    assert {row["rus"] for row in bench.slots} == {3} and bench.complete
    assert bench.messages(Award)[0].absent == ((),) * 20


def test_the_largest_messages_of_the_largest_community_fit():
    assert names.identifier("x" * 48) == "x" * 48 and len(names.identifier("x" * 49)) < 48
    ids = dict.fromkeys((f"{number:048}" for number in range(MAX_RUS)), "impossible")
    slots, prices, floats = (STAMP,) * MAX_HORIZON, (PRICE,) * MAX_HORIZON, (-FLOAT,) * MAX_HORIZON
    award = sizes.award_of(slots[:2], prices[:2], floats[:2], [ids] * 2)
    endorsement = Endorsement(abandoned=MAX_RUS, failed=MAX_RUS, signature="x" * 88)
    signed = {"confirmation": "x" * 88, "endorsements": dict.fromkeys(THREE, endorsement)}
    assert fits(award.model_copy(update={"slots": slots, "prices": prices, "shares": floats} | signed))
    lists = {"prices": prices, **dict.fromkeys(("supply_kwh", "demand_kwh", "shares"), floats)}
    assert fits(Vote(outcome=Outcome(slots=slots, **lists, left_out=ids, checked=False, **signed)))
    assert fits(Holding(slot=STAMP, lacking=ids, digests=""))
    assert fits(Holding(slot=STAMP, lacking={}, digests=topics.to_base64(bytes(32 * MAX_RUS))))
    assert sizes.months_in_an_order(ids) == 1
    assert fits(Order(slots=slots, grid_kwh=floats, owed={"2024-01": dict.fromkeys(ids, FLOAT)}))
    amounts = {name: FLOAT for name, field in Settled.model_fields.items() if field.annotation is float}
    counts = dict.fromkeys(("rus", "rounds", "best_round"), MAX_RUS)
    row = Settled(slot=STAMP, retail=PRICE, price=PRICE, **amounts, **counts, left_out={}, degraded=False)
    assert len(topics.encode(Result(slots=(row,) * MAX_HORIZON))) + sizes.ROOM + SIGNED < topics.MAX_BYTES
    assert sizes.size(ids, sizes.NAME_AND_REASON) < sizes.ROOM
    assert MAX_MESSAGE * 4 / 3 + 1000 < topics.MAX_BYTES


def test_a_sweep_that_is_worked_out_anew_is_reported_in_parts():
    points = {
        "prices": (PRICE,) * MAX_PRICES,
        "supply_kwh": (FLOAT,) * MAX_PRICES,
        "costs": (FLOAT,) * MAX_PRICES,
    }
    slots = [Tried(slot=at, demand_kwh=FLOAT, **points, restated=True, best_cost=FLOAT) for at in range(30)]
    parts = list(sizes.in_parts(Search(round=7, slots=slots, left_out={"ru1": "silent"})))
    assert len(parts) == 3 and all(map(fits, parts))
    assert [tried for part in parts for tried in part.slots] == slots
    assert [part.left_out for part in parts] == [{"ru1": "silent"}, {}, {}]


def test_a_window_with_more_months_than_an_order_can_list_is_refused_beforehand():
    document = crowd(4000, 1000, offers="direct", search="sweep")
    document["time"]["minutes"] = 1440
    document["ru"][-1]["name"] = LONG[:43]
    with pytest.raises(InputError, match=r"horizon: 33 months end in one window, .* for 27; lower horizon"):
        commonwatt.load(document)
    assert commonwatt.load(document, {"market.horizon": 800})


def test_a_message_that_is_too_big_all_the_same_stops_its_sender_with_the_cause(monkeypatch):
    agent = Agent(Cast(community()).machine(SFC, Journal()), Login("sfc", "", ""), None)
    monkeypatch.setattr(topics, "MAX_BYTES", 10)
    with pytest.raises(MarketError, match="its call takes 25 bytes, and a message holds 10"):
        agent._send(None, agent.machine.start(0))


@needs_mosquitto
@pytest.mark.parametrize("cost", ["capped", "paper"])
async def test_a_slot_too_large_to_search_does_not_end_a_joined_market(tmp_path, caplog, cost):
    scenario = street(cost=cost, step=20)
    scenario["grid"]["retail"] = [30, 1750.333333, 35, 48]
    scenario["sfc"] = {"demand": [20, 300, 20, 12]}
    scenario["ru"][0]["generation"] = 200
    joined = Joined(scenario, tmp_path).admit()
    with joined.broker(), joined.agents() as agents:
        await play(agents.values(), joined.addresses)
    sfc, grid, trustee = (read_statement(joined.folders[name]) for name in (SFC, GRID, "trustee"))
    assert grid.to_pay == pytest.approx(sfc.paid_to_rus, abs=2.5) and not grid.disputed
    traded = np.array([slot.price is not None for slot in trustee.opened])
    if cost == "paper":
        assert (
            traded[1]
            and "flat-1: its offers in the window at 2024-05-31T22:00:00+02:00 are cut" in caplog.text
        )
        return
    assert traded.tolist() == [True, False, True, True]
    assert (sfc.unsearchable, sfc.degraded_slots) == (["2024-05-31T23:00:00+02:00"], 1)
    assert "no trade in the slot at 2024-05-31T23:00:00+02:00: its demand of 300 kWh is above" in caplog.text
    assert "more than a blind search can weigh" in str(layout.sections(sfc))
    assert "An RU was missing" not in str(layout.sections(sfc))
