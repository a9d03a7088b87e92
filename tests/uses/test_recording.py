"""The recorder refuses what would make a graph that is wrong for other points."""

import pytest
import torch

from tests.helpers import uniform
from vigf_torch.uses.recording import Recorder


def test_a_branch_on_the_points_is_refused():
    with Recorder("x", X := uniform(3, 2), "_"), pytest.raises(RuntimeError, match="read a value"):
        bool(X.sum(dim=1)[0] > 1)


@pytest.mark.parametrize(
    "function",
    [
        lambda X: X.cos(),
        lambda X: X.add(X, alpha=2),
        lambda X: X.reshape(3, 2),
        lambda X: X.gather(-1, torch.tensor([[0], [1], [0]])),
    ],
)
def test_a_function_that_it_does_not_know_is_refused(function):
    with Recorder("x", X := uniform(3, 2), "_"), pytest.raises(NotImplementedError, match="no step"):
        function(X)
