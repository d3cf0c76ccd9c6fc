"""Threads give what a plain loop does."""

import threading
from contextlib import closing

import pytest
from hypothesis import given
from hypothesis import strategies as st

from cryomaxcut.runtime.executor import Executor


@given(st.integers(1, 4), st.lists(st.integers(-3, 20), max_size=30))
def test_threads_give_the_results_or_the_first_error_of_a_plain_loop(threads, items):
    def checked(item):
        if item < 0:
            raise IndexError(item)
        return item**2

    with closing(Executor(threads)) as executor:
        if min(items, default=0) >= 0:
            assert executor.map(checked, items) == [item**2 for item in items]
        else:
            with pytest.raises(IndexError, match=str(next(item for item in items if item < 0))):
                executor.map(checked, items)


def test_as_many_threads_work_as_were_asked_for():
    meeting = threading.Barrier(3, timeout=60)
    with closing(Executor(3)) as executor:
        workers = executor.map(lambda _: (meeting.wait(), threading.get_ident())[1], range(9))
    assert len(set(workers)) == 3
