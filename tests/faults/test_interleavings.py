"""The exhaustive check at a small bound, and proof that it can fail. `scripts/explore` goes further."""

import pytest

from commonwatt.protocol import books
from commonwatt.protocol.catchup import CatchUp
from commonwatt.protocol.ru.machine import Ru
from commonwatt.protocol.three.history import History
from tests.support.explorer import explore

DIRECT, BLIND = "direct, 1 home, 2 months", "blind, 1 home, 1 slot"


@pytest.mark.parametrize(
    ("market", "faults"),
    [(DIRECT, 1), ("direct, 2 homes, 1 slot", 1), (BLIND, 1), ("blind, 2 homes, one sending nonsense", 0)],
)
def test_every_interleaving_settles_and_opens_once_and_finishes_with_books_that_agree(market, faults):
    assert explore(market, faults) > 100


def nothing(*arguments):
    return []


PLANTED = {
    "settlement: the SFC forgets how far it got": (
        books.STATE,
        "put",
        nothing,
        DIRECT,
        "booked something twice|gone backwards",
    ),
    "catch-up: nothing is sent again": (CatchUp, "serve", lambda *_: ([], False), DIRECT, "does not finish"),
    "invoicing: an invoice is not repeated": (Ru, "repeat", nothing, DIRECT, "does not finish"),
    "pin: what is signed is not stored": (books.SIGNED, "put", nothing, BLIND, "booked something twice"),
    "opening: an outcome is not repeated": (History, "recall", lambda *_: None, BLIND, "does not finish"),
    "bills: what was sold is not stored": (books.SOLD, "put", nothing, BLIND, "does not fit|bills"),
}


@pytest.mark.parametrize("bug", PLANTED)
def test_it_finds_a_planted_bug(bug, monkeypatch):
    *plant, market, finding = PLANTED[bug]
    monkeypatch.setattr(*plant)
    with pytest.raises(AssertionError, match=finding):
        explore(market, 1)
