import numpy as np
import pandas as pd
import pytest
import torch

from vigf_torch import InputError
from vigf_torch.space import Cube, Space

SPACE = Space({"t": (900, 1400), "p": (1, 100, "log")})


@pytest.mark.parametrize("array", [np.array, lambda x: torch.tensor(x, dtype=torch.float64)])
def test_cube_in_both_libraries(array):
    cube = Cube(array([[900.0, 1.0], [1400.0, 100.0]]), [1])
    np.testing.assert_allclose(cube.to_unit(array([[1150.0, 10.0]])), [[0.5, 0.5]])
    np.testing.assert_allclose(cube.from_unit(array([[0.2, 0.5]])), [[1000, 10]])
    assert cube.inside(array([[0.0, 1.0]])).tolist() == [[900, 100]]


@pytest.mark.parametrize(
    ("inputs", "message"),
    [
        ({"a": (1, 1)}, r"a: low must be below high, got \(1, 1\)"),
        ({"a": (0, np.nan)}, "a: low and high must be finite"),
        ({"a": ("0", "1")}, "a: low and high must be finite"),
        ({"a": (0, 30, "log")}, "a: a log scale needs low > 0"),
        ({"a": (1, 30, "logg")}, "Did you mean 'log'"),
        ((0, 1), r"x0: expected \(low, high\)"),
        ({}, "expected names with ranges"),
        ({1: (0, 1)}, "a name must be text"),
        (torch.zeros(2, 3), "transpose"),
    ],
)
def test_bad_inputs(inputs, message):
    with pytest.raises(InputError, match=message):
        Space(inputs)


@pytest.mark.parametrize(
    "X",
    [
        [[1000, 5], [1100, 5]],
        {"p": 5, "t": [1000, 1100]},
        pd.DataFrame({"p": [5, 5], "note": ["a", "b"], "t": [1000, 1100]}),
        torch.tensor([[1000, 5], [1100, 5]]),
    ],
)
def test_tables(X):
    assert SPACE.points(X).tolist() == [[1000, 5], [1100, 5]]


@pytest.mark.parametrize(
    ("X", "message"),
    [
        ([[1, 2, 3]], r"expected n x 2 values \(t, p\), got shape \(1, 3\)"),
        ({"T": [1], "p": [1]}, "Did you mean 't'"),
        ({"t": [1]}, "got 0 for 'p'"),
        ({"t": [1, 2], "p": [1, 2, 3]}, "one length"),
        ([[1000, 5], [np.nan, 5]], "t: expected a finite number, got nan in row 1"),
        ([[1000, 0]], "p: a log scale"),
        ([["hot", 1]], "expected real numbers"),
    ],
)
def test_bad_tables(X, message):
    with pytest.raises(InputError, match=message):
        SPACE.points(X)
