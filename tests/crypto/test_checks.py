"""The check of the multiplications: what it catches, how often it can miss, and that it gives nothing away."""

from fractions import Fraction
from functools import cache, partial
from math import comb, sqrt
from types import SimpleNamespace

import numpy as np
import pytest

from commonwatt.protocol.crypto import circuits, gates, sharing
from commonwatt.protocol.crypto.buckets import SECURITY, Buckets, buckets_for
from commonwatt.protocol.crypto.sharing import Session
from tests.support.three import answer, lockstep, searching

PROBLEM = circuits.Problem((np.array([6, 4, 3, 1], np.uint64),), (90,), 3, 5, 30)
CURVES = ([10, 30, 35, 90], [2, 3, 4, 5]), ([0, 0, 0, 0], [0, 0, 0, 0]), ([127] * 4, [5] * 4)
PLACES = pytest.mark.parametrize("cheat", range(3), ids=["sfc", "grid", "trustee"])


def search(curve=CURVES[0]):
    return searching(PROBLEM, *curve, np.random.default_rng(0))


@pytest.fixture
def seed(monkeypatch):
    """Sets what the keys are drawn from."""
    return lambda number: monkeypatch.setattr(
        sharing, "secrets", SimpleNamespace(token_bytes=np.random.default_rng(number).bytes)
    )


class Cheat(Session):
    """Flips bits of products, in its own share too, so that the wrong products are shared as well as right ones."""

    def __init__(self, place, security, cheat, in_gates, in_triples):
        """`in_gates` holds the bytes to spoil by layer, and `in_triples` is an index of words."""
        super().__init__(place, security)
        self._cheats, self._in_gates, self._in_triples, self._layer = place == cheat, in_gates, in_triples, -1

    def check(self):
        self._layer = None
        return super().check()

    def _multiply(self, gates):
        error = np.zeros(gates.shape[2], np.uint8)
        if self._layer is None:
            error[::8][self._in_triples] = self._cheats
        else:
            self._layer += 1
            error[self._in_gates.get(self._layer, [])] = self._cheats
        honest = super()._multiply(gates)
        step = next(honest)
        spoilt = {to: bytes(np.frombuffer(data, np.uint8) ^ error) for to, data in step.send.items()}
        with pytest.raises(StopIteration):
            honest.send((yield step._replace(send=spoilt)))
        gates[2, 0] ^= error


def cheating(cheat, in_gates, in_triples=slice(0)):
    return partial(Cheat, cheat=cheat, in_gates=in_gates, in_triples=in_triples)


def assert_caught(run, cheat):
    """By an honest party, which suspects the cheat, before either has opened anything."""
    honest = {place: each for place, each in run.caught.items() if place != cheat}
    assert honest and all(cheat in each.suspects for each in honest.values())
    assert "opening" not in run.kinds or {sender for sender, _ in run.log[-1]} <= {cheat}


@cache
def layers():
    """All steps but the first, which agrees keys, and the last six, which check and open."""
    return len(lockstep(search()).log) - 7


@PLACES
@pytest.mark.parametrize(
    ("errors", "in_triples"),
    [
        pytest.param(lambda layer: {layer: [0]}, slice(0), id="one gate"),
        pytest.param(lambda layer: {layer: [0], layer + 1: [0]}, slice(0), id="two that cancel"),
        pytest.param(lambda layer: {layer: slice(None, None, 8)}, slice(None), id="and every triple alike"),
        pytest.param(lambda layer: {layer: [0]}, slice(5), id="and a bucket of triples"),
        pytest.param(lambda layer: {}, slice(2), id="only two triples"),
    ],
)
def test_a_wrong_product_in_any_layer_is_caught_before_anything_is_opened(cheat, errors, in_triples):
    for layer in range(layers()):
        assert_caught(lockstep(search(), session=cheating(cheat, errors(layer), in_triples)), cheat)


def test_without_the_check_the_same_errors_change_the_answer(monkeypatch):
    right = answer(search())
    monkeypatch.setattr(Session, "check", lambda session: ())
    found = [answer(search(), session=cheating(1, {layer: [0]})) for layer in range(layers() + 4)]
    assert right == [(1, 30)] and sum(each != right for each in found) > 3


def one_gate(session):
    bits = np.zeros((2, 1, 8), np.uint8)
    return (yield from session.open((yield from session.evaluate(gates.and_(bits, bits)))))


@pytest.mark.parametrize(("security", "buckets", "tries"), [(2, (3, 1), 300), (3, (2, 2), 900)])
def test_at_a_low_level_of_security_the_best_cheat_gets_through_as_often_as_the_bound_says(
    security, buckets, tries, seed
):
    assert buckets_for(1, security) == buckets
    seed(0)
    session, chance = cheating(0, {0: [0]}, slice(buckets[1])), 1 / Buckets(*buckets).odds
    runs = (lockstep(one_gate, security=security, session=session) for _ in range(tries))
    wrong = [run.results[1] for run in runs if not run.caught]
    assert all(opened.any() for opened in wrong)
    assert len(wrong) == pytest.approx(tries * chance, abs=3 * sqrt(tries * chance))


def verdicts(curve, cheat, seed):
    """Of seeded tries: wrong gates under a weak check, and then a flipped bit in each message of the check."""
    steps, runs = lockstep(search()).log, []
    for number in range(40):
        seed(number)
        errors = cheating(cheat, {number % layers(): slice(None, None, 8)}, slice(number))
        runs.append(lockstep(search(curve), security=1, session=errors))
    for number, route in ((n, route) for n in range(layers() + 1, len(steps)) for route in steps[n]):
        size = len(steps[number][route])
        for at in range(0, size if route[0] == cheat else 0, max(size // 40, 32)):

            def flip(now, sent, number=number, route=route, at=at):
                if now == number:
                    sent[route] = bytes([*sent[route][:at], sent[route][at] ^ 0x80, *sent[route][at + 1 :]])

            seed(at)
            runs.append(lockstep(search(curve), flip))
    return [{place: str(each) for place, each in run.caught.items()} for run in runs]


@PLACES
def test_whether_a_check_fails_does_not_depend_on_the_homes_values(cheat, seed):
    """With the same keys and the same errors, other homes give the same verdict, from the same party."""
    first, *others = (verdicts(curve, cheat, seed) for curve in CURVES)
    assert others == [first, first] and len({str(each) for each in first}) > 3


def test_it_would_if_a_masked_value_were_opened_on_one_partys_word(seed, monkeypatch):
    monkeypatch.setattr(
        sharing, "compare_digest", lambda mine, theirs: b"any" in (mine, theirs) or mine == theirs
    )
    tag, reveal = sharing._tag, Session._reveal

    def unvouched(session, shares):
        steps = reveal(session, shares)
        step = next(steps)
        got = yield step
        monkeypatch.setattr(sharing, "_tag", lambda key, words: b"any")
        with pytest.raises(StopIteration) as end:
            steps.send(got)
        monkeypatch.setattr(sharing, "_tag", tag)
        return end.value.value

    monkeypatch.setattr(Session, "_reveal", unvouched)
    first, *others = ([bool(each) for each in verdicts(curve, 0, seed)] for curve in CURVES)
    assert others != [first, first]


def chance_of_passing(words, size, spoilt):
    """Of `spoilt` wrong gates, whose buckets must get just the wrong triples. The opened ones must be right."""
    return Fraction(1, comb((words + 1) * size, spoilt * size))


@pytest.mark.parametrize("words", [1, 2, 50, 150, 600, 5000, 26_000, 400_000, 2**21])
def test_the_buckets_give_forty_bits_for_any_number_of_words_and_of_wrong_gates(words):
    padded, size = buckets_for(words)
    assert SECURITY == 40 and padded >= words
    spoilt = {*range(1, min(padded, 40) + 1), *range(max(padded - 40, 1), padded + 1)}
    assert max(chance_of_passing(padded, size, each) for each in spoilt) == Fraction(
        1, Buckets(padded, size).odds
    )
    assert Buckets(padded, size).odds >= 2**40 > Buckets(padded, size - 1).odds


def test_a_small_window_is_padded_and_a_large_one_takes_smaller_buckets():
    assert (
        buckets_for(1).words > 1 and buckets_for(26_000) == (26_000, 3) and buckets_for(2**20) == (2**20, 2)
    )
