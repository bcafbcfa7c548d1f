import time

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from support.parsers import PARSERS

HANG_S = 10  # of the processor's time, as under atheris
EDITS = st.lists(
    st.tuples(st.integers(0, 2000), st.integers(0, 3), st.binary(max_size=3)), max_size=4
)


@pytest.mark.parametrize("name", PARSERS)
def test_seeds_are_read_and_nothing_is_not(name):
    check, seeds = PARSERS[name]
    assert all(map(check, seeds))
    assert check(b"") == (name == "configuration")


@pytest.mark.long
@pytest.mark.parametrize("name", PARSERS)
@settings(max_examples=150)
@given(st.integers(0, 2), EDITS)
def test_damaged_input_is_read_whole_or_refused_by_name(name, which, edits):
    check, seeds = PARSERS[name]
    data = bytearray(seeds[which % len(seeds)])
    for place, cut, added in edits:
        place %= len(data)
        data[place : place + cut] = added
    started_s = time.thread_time()
    assert check(bytes(data)) in (True, False)
    assert time.thread_time() - started_s < HANG_S
