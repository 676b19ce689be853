"""Vectors, matrices and their elements on the command line."""

from pathlib import Path

import numpy as np
import pytest

import ppjax as pp
from ppjax.cli import options

PAIR = """
[states]
x = [1.0, 2.0]
[parameters]
k = 1
r = [0, 0]
A = [[-1, 0], [0, -2]]
[equations]
x = "r + k * A @ x"
[time]
end = 1
step = 0.05
"""


@pytest.fixture
def pair(command):
    Path("pair.toml").write_text(PAIR)
    return "pair.toml"


@pytest.mark.parametrize(
    ("entry", "name", "wanted"),
    [
        ("A[ 0, 1 ] = 0.3", "A", [[-1, 0.3], [0, -2]]),
        ("A=[[1, 2], [3, 1/4]]", "A", [[1, 2], [3, 0.25]]),
        ("A=2", "A", [[2, 2], [2, 2]]),
        ("r=1,2^3", "r", [1, 8]),
        ("x=[3, 4]", "x", [3, 4]),
        ("k=max(1, 3)", "k", 3),
    ],
)
def test_set_takes_elements_and_whole_arrays(pair, entry, name, wanted):
    np.testing.assert_array_equal(options.chosen_model(pair, [entry]).values[name], wanted)


@pytest.mark.parametrize(
    ("entries", "message"),
    [
        (["k=0,5"], "decimal point"),
        (["r=1,2,3"], "vector of 2, but was given a vector of 3"),
        (["A[0,1]=1", "A[0, 1]=2"], "twice"),
        (["A[2,0]=1"], r"no A\[2,0\]"),
        (["A=[[1,2],[3]]"], "rows of one length"),
    ],
)
def test_set_refuses_what_does_not_fit(pair, entries, message):
    with pytest.raises(pp.InputError, match=message):
        options.chosen_model(pair, entries)


def test_a_list_of_names_keeps_its_elements_whole():
    assert options.names("r, A[0, 1],x[1],") == ["r", "A[0,1]", "x[1]"]
