"""The mathematics against independent answers. The checks are those of `benchmarks.correctness.agreement`."""

import numpy as np
import pytest

from benchmarks.correctness import agreement


def test_worked_example():
    assert agreement.against_worked_example().met


def test_worked_example_with_two_levels():
    assert agreement.against_two_level_example().met


@pytest.mark.parametrize("kernel", ["matern32", "matern52", "rbf"])
def test_libkriging(kernel):
    assert agreement.against_libkriging(kernel, np.random.default_rng(0)).met


def test_monte_carlo():
    assert [target.met for target in agreement.against_monte_carlo(np.random.default_rng(0))] == [True] * 3


def test_autograd():
    assert agreement.against_autograd(np.random.default_rng(0)).met
