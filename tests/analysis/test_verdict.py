import numpy as np
import pytest

from tests.analysis.campaigns import filled, sample
from tests.helpers import ripple, slow
from vigf_torch.analysis import curve, verdict
from vigf_torch.analysis.evidence import Evidence


@pytest.fixture(scope="module")
def campaign():
    return filled()


def noise(X):
    return np.random.default_rng(0).normal(size=len(X))


@pytest.mark.parametrize(
    ("function", "n", "accuracy", "outlook"),
    [
        (ripple, 40, "very accurate", "More runs still help"),
        slow(lambda X: ripple(X) + 0.15 * noise(X), 100, "fairly accurate", "Noise sets the floor"),
        (noise, 30, "not reliable", "or a simpler problem"),
        (ripple, 5, "too early", "too few runs"),
        (lambda X: np.full(len(X), 3.0), 10, "has not varied", "no sign"),
    ],
)
def test_the_answer_fits_the_simulator(function, n, accuracy, outlook):
    output = Evidence(filled(function, n=n)).output(None)
    assert accuracy in verdict.accuracy(output).headline
    assert outlook in verdict.outlook(output).headline


@pytest.mark.parametrize(
    ("errors", "outlook"),
    [
        ([8, 4, 2, 1], "still help"),
        ([900, 1.2, 1.1, 1], "helped little"),
        ([1, 1.02, 0.97, 1], "helped little"),
        ([1, 2, 4, 8], "probably needed"),
        ([3, 1, 4, 1], "unclear"),
    ],
)
def test_trends(campaign, errors, outlook):
    output = Evidence(campaign).output(None)
    output.curve = curve.Curve(10 * np.sqrt(2) ** np.arange(4), np.array(errors, dtype=float))
    assert outlook in " ".join(verdict.outlook(output))


def test_noise_is_measured(campaign):
    noisy = Evidence(filled(lambda X: ripple(X) + 0.15 * noise(X), n=100)).output(None)
    assert noisy.noise == pytest.approx(0.15, rel=0.2)
    assert Evidence(campaign).output(None).noise < 1e-5


@pytest.mark.slow
def test_the_curve_is_what_validate_said_at_the_time():
    campaign = filled(n=20)
    before = campaign.to_frame()
    spent, rmse = Evidence(campaign).output(None).curve
    assert spent[-1] == 20
    for n, error in zip(spent.astype(int)[::2], rmse[::2], strict=True):
        assert error == pytest.approx(filled(n=n).validate().nrmse * np.ptp(ripple(sample(n, 2))))
    assert campaign.to_frame().equals(before)


@pytest.mark.parametrize("runs", [601, 3000, 50_000])
def test_a_large_campaign_is_refitted_only_on_few_runs(runs):
    *refitted, last = curve.stages(first=5, last=runs)
    assert last == runs
    assert len(refitted) <= 4
    assert max(refitted) <= 600


def test_a_narrow_range_far_from_zero_keeps_its_digits():
    campaign = filled(lambda X: 1e6 + np.linspace(-1, 2, len(X)), n=9)
    assert "999,999 to 1,000,002" in verdict.accuracy(Evidence(campaign).output(None)).detail
