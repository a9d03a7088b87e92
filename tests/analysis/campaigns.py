"""Campaigns whose runs are given, so that no test pays for a search."""

import numpy as np
from scipy.stats import qmc

import vigf_torch as vt
from tests.helpers import SQUARE, ripple

AWKWARD = ["_<script>alert(1)</script>", "$a_{$ & 温度\x1b"]


def sample(n, d, seed=0):
    return qmc.Halton(d, seed=seed).random(n)


def filled(function=ripple, inputs=SQUARE, n=24, **options):
    """`function` takes `n x d` points in the user's units."""
    campaign = vt.Campaign(inputs, **{"seed": 0, "kernel": "matern52", **options})
    columns = []
    specs = list(inputs.values() if isinstance(inputs, dict) else inputs)
    for (low, high, *scale), unit in zip(specs, sample(n, len(specs)).T, strict=True):
        column = low * (high / low) ** unit if scale == ["log"] else low + (high - low) * unit
        columns.append(column.round() if scale == ["int"] else column)
    X = np.column_stack(columns)
    campaign.add(X, function(X))
    return campaign


def eventful(**options):
    """Two levels, two outputs of which one is constant, a failure, a pending run, and awkward names."""

    def outputs(X, bias=0.0):
        return {"$<b>y</b>_{$": np.log(X[:, 0]) ** 2 + X[:, 1] + bias * X[:, 0], "flat": np.full(len(X), 4.0)}

    inputs = dict(zip(AWKWARD, [(0.1, 10, "log"), (1, 9, "int")], strict=True))
    campaign = filled(outputs, inputs, n=9, levels=2, costs=[1, 5], initial=[14, 9], **options)
    cheap = np.column_stack([np.geomspace(0.1, 10, 12), np.arange(12) * 4 % 9 + 1])
    campaign.add(cheap, outputs(cheap, bias=0.1), level=0)
    campaign.tell(campaign.ask(2)[0], None, '</pre><img src="x" onerror="alert(1)"> diverged')
    return campaign
