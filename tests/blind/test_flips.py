"""A seeded sample of the flipped bits that `scripts/explore` tries in every message of each of the three."""

import random
from collections import Counter

import pytest

from commonwatt.protocol.terms import THREE
from tests.support import flips


@pytest.mark.parametrize("cheat", THREE)
def test_the_honest_two_open_the_right_answer_or_nothing(cheat):
    sample = random.Random(cheat).sample(flips.cases(cheat), 60)
    endings = Counter(flips.play(*case) for case in sample)
    assert {way for _, _, way, _ in sample} == set(flips.WAYS)
    assert endings["right, after a failed check"] > 30, endings
