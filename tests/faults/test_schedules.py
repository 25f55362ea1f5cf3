"""A quick sample of the fault schedules, and of the crashes at every step, that `scripts/soak` plays in full."""

from collections import Counter

import pytest

from commonwatt.protocol.terms import SFC, THREE
from tests.support import schedules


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


@pytest.mark.parametrize("victim", THREE)
def test_a_crash_at_any_step_of_a_window_or_its_bills_changes_nothing(victim):
    crashes = schedules.crashes(victim)[THREE.index(victim) :: 7]
    assert sum(schedules.crash(*each) for each in crashes) > 10
