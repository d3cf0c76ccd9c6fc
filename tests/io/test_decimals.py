"""Columns of numbers are written as Python writes each."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from cryomaxcut.io.decimals import decimal_tokens


@given(
    st.lists(st.floats(-2000, 2000) | st.integers(-9000, 9000).map(lambda n: n * 5e-7), min_size=1),
    st.sampled_from(["%.6f", "%.4f", "%.1f"]),
)
def test_a_column_of_decimals_is_written_as_python_writes_each(values, form):
    assert decimal_tokens(np.array(values), form).tolist() == [(form % value).encode() for value in values]


@given(st.lists(st.integers(-(10**9), 10**9), min_size=1))
def test_so_is_a_column_of_whole_numbers(values):
    assert decimal_tokens(np.array(values), "%d").tolist() == [b"%d" % value for value in values]


@pytest.mark.parametrize(("value", "form"), [(np.nan, "%.6f"), (1e9, "%.6f"), (1.7, "%d"), (1, "%06d@a.mrcs")])
def test_other_columns_are_left_to_python(value, form):
    assert decimal_tokens(np.array([value]), form) is None
