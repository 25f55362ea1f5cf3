"""A quick sample of the fault schedules, and of the crashes at every step, that `scripts/soak` plays in full."""

from collections import Counter

import pytest

from commonwatt.protocol.messages import Opening, Share
from commonwatt.protocol.terms import SFC, THREE
from tests.support import schedules
from tests.support.blind import bench_of, honest


def test_books_and_privacy_hold_in_every_schedule():
    seen = Counter()
    for seed in range(220):
        try:
            bench = schedules.play(seed)
        except Exception as error:
            error.add_note(f"in schedule {seed}")
            raise
        seen.update(why for row in bench.slots for why in row["left_out"].values())
        seen.update(bench.channels[SFC].counts, crashed=bench.crashes)
        seen.update([bench.cast.terms.offers])
    faults = ("silent", "away", "lost", "duplicated", "reordered", "crashed")
    assert min(seen[key] for key in (*faults, "direct", "masked", "blind")) >= 3, seen


def test_a_last_will_that_arrives_late_leaves_nobody_out():
    assert not any(row["left_out"] for row in schedules.play(1454).slots)


@pytest.mark.parametrize("first", THREE)
def test_a_party_that_has_signed_and_computes_again_for_its_peers_asks_for_a_lost_share(first):
    bench, victim, lost = bench_of(), THREE[THREE.index(first) - 1], []

    def hears(party, topic, message):
        if isinstance(message, Opening) and not message.month and message.attempt == 0:
            return party == first
        if (
            isinstance(message, Share)
            and party == first
            and message.attempt
            and message.step == 3
            and not lost
        ):
            lost.append(message)
            return False
        return True

    def before_step(party):
        has_signed = bench.books[first].tables["sold"]
        return (0.1, None) if party == victim and has_signed and not bench.crashes else None

    bench.hears, bench.before_step = hears, before_step
    assert bench.run().slots == honest().slots and lost


@pytest.mark.parametrize("victim", THREE)
def test_a_crash_at_any_step_of_a_window_or_its_bills_changes_nothing(victim):
    crashes = schedules.crashes(victim)[THREE.index(victim) :: 7]
    assert sum(schedules.crash(*each) for each in crashes) > 10
