"""One party tries to learn a home's values or to choose the result. It fails, and is named where that can be known."""

import numpy as np
import pytest

from commonwatt.experiments.dishonest_blind import Alters
from commonwatt.protocol.books import ATTEMPTS, OUTCOMES, SALES
from commonwatt.protocol.crypto.pairs import HeldMasks
from commonwatt.protocol.crypto.signing import bid_digest
from commonwatt.protocol.machine import MarketError, Out
from commonwatt.protocol.messages import (
    Award,
    Bid,
    Copy,
    Holding,
    Pin,
    Relay,
    Share,
    Stall,
    Trouble,
    Vote,
)
from commonwatt.protocol.parties import Parts
from commonwatt.protocol.ru.blind import BlindRu
from commonwatt.protocol.terms import GRID, SFC, THREE, TRUSTEE
from commonwatt.protocol.topics import from_base64, to_base64
from tests.support.blind import (
    HOMES,
    KS,
    assert_given_up_with_nothing_opened,
    bench_of,
    honest,
    others,
    trades,
)

EACH_OF_THE_THREE = pytest.mark.parametrize("cheat", THREE)


def altering(cheat, alter, **keys):
    bench = bench_of(**keys)
    bench.cast.parts[cheat] = Parts(computation=type("Cheat", (Alters,), {"alter": staticmethod(alter)}))
    return bench


def inverted(step, start=0):
    return step._replace(
        send={to: data[:start] + bytes(b ^ 0xFF for b in data[start:]) for to, data in step.send.items()}
    )


# The three


@EACH_OF_THE_THREE
def test_a_chosen_share_of_the_answer_is_not_used_and_its_sender_is_named(cheat):
    bench = altering(cheat, lambda number, step: inverted(step, 32) if step.kind == "opening" else step).run()
    assert bench.slots == honest().slots
    assert bench.noticed(f"the {cheat} opened a false share in the window") == others(cheat)


@EACH_OF_THE_THREE
def test_a_commitment_to_another_share_opens_nothing_and_its_sender_is_named(cheat):
    bench = altering(cheat, lambda number, step: inverted(step) if step.kind == "check" else step).run()
    assert_given_up_with_nothing_opened(bench, cheat)
    assert bench.noticed(f"; the {cheat} is at fault") == others(cheat)


@EACH_OF_THE_THREE
@pytest.mark.parametrize("layers", [{1}, {5, 6}, set(range(1, 20))])
def test_altered_multiplications_answer_no_question_about_the_curve(cheat, layers):
    bench = altering(cheat, lambda number, step: inverted(step) if number in layers else step).run()
    assert_given_up_with_nothing_opened(bench, cheat)
    assert_is_always_a_suspect(bench, cheat)
    assert [ATTEMPTS.get(bench.books[party]).trouble for party in others(cheat)] == [(3, 3)] * 2


def assert_is_always_a_suspect(bench, cheat):
    verdicts = [text for party, text in bench.notices if party != cheat and "at fault" in text]
    assert verdicts and all(f"the {cheat}" in text.rpartition(";")[2] for text in verdicts)


@EACH_OF_THE_THREE
@pytest.mark.parametrize("shift", [(10**9, 0), (0, 2)], ids=["100 kWh more", "two more sellers"])
@pytest.mark.parametrize("share", [0, 1])
def test_shifted_input_shares_let_no_lone_seller_win(cheat, shift, share, monkeypatch):
    true_shares = HeldMasks.shares

    def shifted(masks, ru, blocks, words):
        shares = true_shares(masks, ru, blocks, words)
        if masks._keys.me == cheat and ru == "ru1":
            shares[share, 1] += np.array(shift, np.uint64)
        return shares

    monkeypatch.setattr(HeldMasks, "shares", shifted)
    bench = bench_of().run()
    assert_given_up_with_nothing_opened(bench, cheat)
    assert_is_always_a_suspect(bench, cheat)


def test_a_tariff_that_is_not_the_rosters_gets_no_bid_and_the_grid_is_named():
    bench = bench_of(slots=3)
    bench.cast.series[GRID] = bench.cast.series[GRID] | {"retail": np.array([8.47, 8.47, 8.45])}
    with pytest.raises(MarketError, match="grid"):
        bench.run()
    assert bench.dropped["tariff from the grid that is not the roster's"] and not bench.messages(Bid)


def with_pin(message, **changes):
    if isinstance(message, Vote) and message.pin:
        return Vote(pin=message.pin.model_copy(update=changes))
    return message.model_copy(update=changes) if isinstance(message, Pin) else message


@EACH_OF_THE_THREE
@pytest.mark.parametrize(
    "change",
    [{"left_out": {"ru1": "silent"}}, {"demand_kwh": (51.0,)}, {"tariff": "0" * 64}, {"bids": "0" * 64}],
)
def test_nothing_is_computed_on_one_partys_own_pin_and_the_homes_see_it(cheat, change):
    bench = bench_of()
    bench.alter = lambda sender, reader, message: with_pin(message, **change) if sender == cheat else message
    bench.run()
    assert_given_up_with_nothing_opened(bench, cheat)
    assert not [share for party in others(cheat) for share in bench.messages(Share, party)]
    assert bench.noticed(f"the {cheat} signed another pin") == others(cheat)
    assert {SALES.get(bench.books[home]).left_out for home in HOMES} == {1}


@EACH_OF_THE_THREE
def test_a_party_that_hears_only_some_homes_still_counts_all(cheat):
    bench = bench_of(slots=2)
    bench.hears = lambda reader, topic, message: reader != cheat or topic not in ("bid/ru1", "bid/ru2")
    assert bench.run().slots == honest(slots=2).slots
    assert {copy.ru for copy in bench.messages(Copy)} == {"ru1", "ru2"}


@EACH_OF_THE_THREE
def test_a_party_that_stops_waiting_at_once_rushes_no_slow_home_out(cheat):
    bench = bench_of()
    bench.latency = lambda sender, reader: 2 if sender == "ru1" and bench.messages(Bid) else 0.001
    stamp = bench.cast.terms.calendar.stamp(0)
    nobody = Holding(slot=stamp, lacking=dict.fromkeys(HOMES, "silent"), digests="")
    bench.at(0.5, bench.publish, cheat, Out(f"holding/{cheat}", nobody))
    assert bench.run().slots == honest().slots and bench.now > 2


@pytest.mark.parametrize("holder", THREE)
def test_a_signed_bid_that_reaches_one_party_counts_once_its_key_is_certified(holder):
    bench = bench_of(slots=2)
    second = bench.cast.terms.calendar.stamp(1)
    bench.hears = lambda reader, topic, bid: topic != "bid/ru1" or bid.slot != second or reader == holder
    assert bench.run().slots == honest(slots=2).slots


def other_words(bid):
    words = np.frombuffer(from_base64(bid.words), "<u8").reshape(-1, 2) + np.array([10**7, 0], np.uint64)
    return bid.model_copy(update={"words": to_base64(words.tobytes())})


def signed_by(bench, party, ru, bid):
    keys = bench.cast.signing_keys(party)
    bid = bid.model_copy(update={"key": keys.verify_key})
    return bid.model_copy(update={"signature": to_base64(keys.sign(bid_digest(ru, bid)))})


@EACH_OF_THE_THREE
def test_a_bid_that_one_party_makes_up_neither_counts_nor_leaves_its_home_out(cheat):
    """In the first window, no key is certified yet. In the second, the forger's is not."""
    bench = bench_of(slots=2)

    def alter(sender, reader, message):
        forges = isinstance(message, Bid) and (sender, reader) == ("ru1", cheat)
        return signed_by(bench, cheat, "ru1", other_words(message)) if forges else message

    bench.alter = alter
    assert bench.run().slots == honest(slots=2).slots and bench.messages(Copy, cheat)


@EACH_OF_THE_THREE
def test_a_feigned_crash_changes_no_result_and_everyone_counts_it(cheat):
    bench = bench_of()

    def before_step(party):
        begun = {share.attempt for share in bench.messages(Share, cheat) if share.step > 3}
        return (0.1, 99) if party == cheat and bench.crashes < min(len(begun), 2) else None

    bench.before_step = before_step
    assert bench.run().slots == honest().slots
    assert Trouble.of(OUTCOMES.get(bench.books[SFC]).endorsements) == (2, 0)
    assert bench.noticed("attempts abandoned: 2, checks failed: 0") == {*THREE, *HOMES}


def test_the_trustee_passes_on_an_award_that_the_sfc_keeps_from_a_home():
    bench = bench_of(slots=2)
    bench.hears = lambda reader, topic, message: reader != "ru1" or not isinstance(message, Award)
    bench.run()
    assert list(SALES.scan(bench.books["ru1"])) == list(SALES.scan(honest(slots=2).books["ru1"]))
    assert any(relay.award for relay in bench.messages(Relay, TRUSTEE))


# A home


def bidding(offer, **keys):
    class Outsize(BlindRu):
        def words(self, sweep, energy):
            return super().words(sweep, np.full_like(energy, offer(sweep)))

    bench = bench_of(slots=2, **keys)
    bench.cast.parts["ru5"] = Parts(blind_ru=Outsize)
    return bench.run()


def assert_named_and_left_out(bench):
    assert trades(bench) == trades(honest(KS[:-1], slots=2))
    assert [row["left_out"] for row in bench.slots] == [{"ru5": "impossible"}] * 2
    assert bench.noticed("ru5 sent impossible amounts") == set(THREE)


@pytest.mark.parametrize("times", [5, 5.01, 7, 2**10])
def test_a_total_above_what_all_could_offer_names_its_home(times):
    assert_named_and_left_out(bidding(lambda sweep: int(times * sweep.most_offer) + 1))


def test_an_offer_below_nothing_names_its_home():
    assert_named_and_left_out(bidding(lambda sweep: 2**64 - 10**7))


@pytest.mark.parametrize("units", [900_000 * 10**7, 12 * 10**7 + 1])
def test_with_max_offer_an_outsize_offer_names_its_home(units):
    assert_named_and_left_out(bidding(lambda sweep: units, max_offer=12))


def test_without_max_offer_it_is_believed():
    bench = bidding(lambda sweep: 900_000 * 10**7)
    assert SALES.get(bench.books["ru5"]).shares[0] < 1e-4 and not bench.noticed("impossible")


@pytest.mark.parametrize("flag", [0, 2, 2**64 - 1])
def test_with_max_offer_a_seller_flag_must_be_its_offers(flag):
    class Miscounts(BlindRu):
        def words(self, sweep, energy):
            words = super().words(sweep, energy)
            words[-1, 1] = flag
            return words

    bench = bench_of(slots=2, max_offer=12)
    bench.cast.parts["ru5"] = Parts(blind_ru=Miscounts)
    assert_named_and_left_out(bench.run())


def test_an_honest_home_keeps_to_max_offer_and_says_so():
    bench = bench_of(max_offer=6).run()
    offered = [SALES.get(bench.books[home]).offered[0] for home in sorted(HOMES)]
    assert max(offered) == 6 > min(offered) and not bench.slots[0]["degraded"]
    assert bench.noticed("cut to the market's max_offer of 6 kWh") == HOMES


def test_a_home_that_signs_two_bids_is_named_and_left_out():
    bench = bench_of(slots=2)
    second = bench.cast.terms.calendar.stamp(1)

    def alter(sender, reader, message):
        doubles = isinstance(message, Bid) and (sender, reader, message.slot) == ("ru5", GRID, second)
        return signed_by(bench, "ru5", "ru5", other_words(message)) if doubles else message

    bench.alter = alter
    assert trades(bench.run()) == trades(honest()) + trades(honest(KS[:-1]))
    assert bench.noticed("ru5 sent two different bids") == set(THREE)


def test_a_homes_stall_restarts_nothing():
    bench = bench_of()
    stall = Out("stall/ru1", Stall(slot=bench.cast.terms.calendar.stamp(0), attempt=1))

    def hears(reader, topic, message):
        if isinstance(message, Share) and message.step == 3:
            bench.at(bench.now, bench._deliver, reader, "ru1", stall.message)
        return True

    bench.hears = hears
    assert bench.run().slots == honest().slots and bench.dropped["out of turn"] >= 3
    assert {share.attempt for share in bench.messages(Share)} == {0}


@pytest.mark.parametrize("before", [None, 3.0])
@pytest.mark.parametrize("after", [None, 7.0])
def test_a_home_that_restarts_with_another_response_sends_the_same_bid(before, after):
    def response(kwh):
        return kwh and (lambda price, home: kwh)

    bench = bench_of()
    bench._responses = lambda party: response(after if bench.crashes else before) if party == "ru1" else None
    bench.hears = lambda reader, topic, message: topic != "bid/ru1" or bench.crashes
    bench.before_step = lambda party: (
        (0.1, None) if party == "ru1" and bench.messages(Bid, party) and not bench.crashes else None
    )
    first, *again = bench.run().messages(Bid, "ru1")
    assert again and set(again) == {first} and bench.slots[0]["rus"] == 5
    assert SALES.get(bench.books["ru1"]).offered == (
        [before] if before else SALES.get(honest().books["ru1"]).offered
    )
