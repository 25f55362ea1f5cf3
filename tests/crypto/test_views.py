"""What one of the three receives does not depend on the homes. What two of them hold gives the curve away.

A party's own share and keys are held fixed, which makes any mask that it could remove a constant. The key that
it lacks is drawn from a seeded generator, so these tests give the same result every time.
"""

from types import SimpleNamespace

import numpy as np
import pytest

from commonwatt.game.ru import offer
from commonwatt.protocol.crypto import circuits, sharing
from commonwatt.protocol.crypto.sharing import GRID, SFC, TRUSTEE, Pad, Session
from tests.support.three import answer, lockstep, replicated, searching, split

RUNS = 50
PRICES = np.arange(10.0, 60, 5)[:, None]
PROBLEM = circuits.Problem((np.arange(10, 0, -1, dtype=np.uint64),), (50_000_000,), 3, 5, 2**26)
PLACES = pytest.mark.parametrize("place", [SFC, GRID, TRUSTEE], ids=["sfc", "grid", "trustee"])


def offers(ks, generation):
    return np.rint(offer(PRICES, np.array(ks), np.array(generation), 0) * 1e6).astype(np.uint64).T


# Both offer 31 kWh at 25 cents, where both clear.
COMMUNITIES = offers([90, 105, 120, 135, 150], 10), offers([25, 50, 75, 175, 225], [2, 4, 6, 16, 20])


def search(session, homes):
    return circuits.search(session, PROBLEM, *homes.sum(axis=1).transpose(2, 0, 1))


def range_check(session, homes):
    return circuits.range_check(session, PROBLEM, [homes])


def bills(session, homes):
    """Of both communities' totals at the price where they clear."""
    return circuits.bills(session, [[2**40]], [homes.sum(axis=1)[:, None, 3:4, 0]])


def views(place, program, homes, seed, monkeypatch):
    """The bits that `place` receives, in each of several runs."""
    rng, seen, words = np.random.default_rng(seed), [], np.stack((homes, homes > 0), axis=-1)
    # The shares are fixed too, with the secret whole in the one that the party lacks, so only a key can hide it.
    shares = replicated(np.array([words * np.uint64(share == (place + 2) % 3) for share in range(3)]))
    # Each party draws its part of two keys, in this order.
    pairs = [{party, (party + step) % 3} for party in range(3) for step in (-1, 1)]
    for _ in range(RUNS):
        keys = iter([bytes([sum(pair)]) * 32 if place in pair else rng.bytes(32) for pair in pairs])
        monkeypatch.setattr(sharing, "secrets", SimpleNamespace(token_bytes=lambda _, keys=keys: next(keys)))
        log = lockstep(lambda session: program(session, shares[session.place]), security=8).log
        received = [data for step in log for (_, reader), data in step.items() if reader == place]
        seen.append(np.unpackbits(np.frombuffer(b"".join(received), np.uint8)))
    return np.array(seen)


def told_apart(place, program, monkeypatch):
    """Whether the communities differ in how often bits are set, or in two bits that always go together."""
    one, other = (views(place, program, homes, seed, monkeypatch) for seed, homes in enumerate(COMMUNITIES))
    assert one.shape == other.shape
    # For a fair bit, this has mean 1 and variance under 2.
    gaps = (one.sum(axis=0, dtype=int) - other.sum(axis=0, dtype=int)) ** 2 / (RUNS / 2)
    if gaps.max() >= 2 * RUNS or gaps.mean() > 1 + 6 * np.sqrt(2 / len(gaps)):
        return True
    _, first, kind = np.unique(
        (1 << np.arange(RUNS)) @ (one ^ one[0]), return_index=True, return_inverse=True
    )
    twin = first[kind]
    return ((other ^ other[:, twin]) != (one ^ one[:, twin])).any()


def test_the_two_communities_have_other_curves_and_the_same_result():
    one, other = (homes.sum(axis=0) for homes in COMMUNITIES)
    assert (one == other).tolist() == [price == 25 for price in PRICES.ravel()]
    for homes in COMMUNITIES:
        program = searching(PROBLEM, homes.sum(0), (homes > 0).sum(0), np.random.default_rng(0))
        assert answer(program) == [(3, 31_000_000)]


@PLACES
@pytest.mark.parametrize("program", [search, range_check, bills])
def test_one_partys_view_does_not_tell_the_communities_apart(place, program, monkeypatch):
    assert not told_apart(place, program, monkeypatch)


@PLACES
def test_the_test_fails_when_products_are_not_masked(place, monkeypatch):
    honest = Session.evaluate

    def unmasked(*arguments):
        program, reply = honest(*arguments), None
        while True:
            with monkeypatch.context() as patch:
                patch.setattr(Pad, "xor", lambda _, data: bytes(data))
                try:
                    step = program.send(reply)
                except StopIteration as done:
                    return done.value
            reply = yield step

    monkeypatch.setattr(Session, "evaluate", unmasked)
    assert told_apart(place, search, monkeypatch)


@PLACES
def test_the_test_fails_when_the_checks_triples_are_not_random(place, monkeypatch):
    honest = Session._random
    monkeypatch.setattr(
        Session, "_random", lambda session, size: honest(session, size) * np.uint8(size == 32)
    )
    assert told_apart(place, search, monkeypatch)


@pytest.mark.parametrize("place", [SFC, GRID, TRUSTEE])
def test_any_two_together_hold_the_whole_curve(place):
    """Which is why no two may collude."""
    curve = COMMUNITIES[0].sum(axis=0)
    shares = split(curve, np.random.default_rng(0))
    assert (shares[place].sum(axis=0) + shares[(place + 1) % 3][1] == curve).all()
