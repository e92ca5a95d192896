"""The one cache for what is read from the user's files."""

from itertools import count

from common.caching import cached, fresh_cache
from common.user_code.modules import undone_afterwards


def test_a_slot_holds_the_value_of_its_last_key():
    compute = count().__next__
    with fresh_cache():
        assert [cached("slot", key, compute) for key in "aaba"] == [0, 0, 1, 2]
        assert cached("slot", "a", compute, refresh=True) == 3


def test_each_run_of_a_process_starts_empty_and_leaves_nothing():
    compute = count().__next__
    with fresh_cache():
        for expected in (0, 1):
            with undone_afterwards():
                assert cached("slot", "a", compute) == cached("slot", "a", compute) == expected
        assert cached("slot", "a", compute) == 2
