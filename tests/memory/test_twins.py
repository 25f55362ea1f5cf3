"""`simulate` gives what `run` gives, to the last digit that is stored."""

import pytest

from tests.support.twins import compare


@pytest.mark.parametrize("seed", range(200))
def test_a_random_scenario_settles_as_it_does_through_the_broker(seed, tmp_path):
    compare(seed, tmp_path)
