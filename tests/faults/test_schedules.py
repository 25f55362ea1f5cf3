"""A quick sample of the fault schedules that `scripts/soak` plays in full, and a crash at every step of a search."""

from collections import Counter

import pytest

from commonwatt.protocol.messages import Share
from commonwatt.protocol.terms import SFC, THREE
from tests.support import community, schedules
from tests.support.bench import Bench, Cast


@pytest.mark.parametrize("first", [0, 220])
def test_books_and_privacy_hold_in_every_schedule(first):
    seen = Counter()
    for seed in range(first, first + 220):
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
def test_a_crash_at_any_step_of_a_search_changes_nothing(victim):
    """Each step is cut short in turn: before its commit, and after it with nothing or all sent."""
    cast = Cast(community((90, 120, 150), offers="blind", step=26))
    calm, retried = Bench(cast).run(), 0
    for step in range(1, calm.steps[victim] + 1):
        for sent in (None, 0, 99):
            bench = Bench(cast)
            bench.before_step = lambda party, bench=bench, fate=(0.1, sent), at=(victim, step): (
                fate if (party, bench.steps[party]) == at else None
            )
            assert bench.run().slots == calm.slots and bench.crashes == 1
            schedules.check_opened_once(bench)
            schedules.check_settled_once(bench)
            retried += any(share.attempt for share in bench.messages(Share))
    assert calm.slots[0]["price"] and retried > 20
