import matplotlib.pyplot as plt
import numpy as np
import pytest
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from scipy.spatial.distance import cdist

import vigf_torch as vt
from tests.analysis.campaigns import eventful, filled
from tests.helpers import nrmse, points, ripple, slow

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning", "ignore:Glyph")


@pytest.fixture(scope="module")
def campaign():
    return filled(n=14)


@pytest.fixture
def ax():
    return Figure().add_subplot()


def drawn(ax, label):
    (artist,) = (each for each in ax.get_children() if each.get_label() == label)
    return artist


def every_plot(campaign, output=None):
    """Each on axes of its own, rendered."""
    for name in vt.plots.__all__:
        named = {} if name in ("design", "criterion") else {"output": output}
        if name == "boundary":
            of = output or campaign.outputs[0]
            named = {"threshold": vt.Threshold(of, above=np.median(campaign.data.values(of)))}
        if name in ("prediction", "propagation", "calibration", "fit") or (
            name == "surface" and campaign.data.space.dim == 1
        ):
            continue
        axes = Figure(layout="constrained", dpi=50).subplots(1 + (name == "surface"))
        ax = np.ravel(axes)[0]
        assert np.ravel(getattr(vt.plots, name)(campaign, ax=axes, **named))[0] is ax
        ax.figure.draw_without_rendering()
        yield name, ax


def test_leave_one_out_shows_the_validated_error(campaign, ax):
    vt.plots.leave_one_out(campaign, ax=ax)
    truth, predicted = np.vstack([each.get_offsets() for each in ax.collections[1:]]).T
    assert_allclose(np.sort(truth), np.sort(ripple(points(campaign.runs))))
    # The runs are evenly spread, so their weights are nearly equal.
    assert nrmse(np.array(predicted), np.array(truth)) == pytest.approx(campaign.validate().nrmse, rel=0.05)


def test_a_slice_is_the_prediction_with_its_band(campaign, ax):
    vt.plots.slices(campaign, inputs="x1", at={"x0": 0.2}, ax=ax)
    grid, shown = drawn(ax, "mean").get_data()
    mean, std = campaign.predict({"x0": 0.2, "x1": grid})
    assert (grid[0], grid[-1]) == (0, 1)
    assert_allclose(shown, mean)
    assert drawn(ax, "95% band").get_paths()[0].vertices[:, 1].max() == pytest.approx(
        max(mean + 1.96 * std), rel=1e-4
    )


def test_the_criterion_is_the_papers_formula(campaign, ax):
    vt.plots.criterion(campaign, inputs=["x1", "x0"], ax=ax)
    x1, x0 = np.meshgrid(*[np.linspace(0, 1, 64)] * 2)
    X, runs = np.column_stack([x0.ravel(), x1.ravel()]), points(campaign.runs)
    mean, std = campaign.predict(X)
    vigf = 4 * std**2 * (mean - ripple(runs)[cdist(X, runs).argmin(axis=1)]) ** 2 + 2 * std**4
    assert_allclose(ax.collections[0].get_array().ravel(), vigf / vigf.max(), atol=1e-3)
    assert_allclose(drawn(ax, "peak").get_offsets(), [X[vigf.argmax(), ::-1]])


def test_the_criterion_peaks_where_runs_are_feasible(ax):
    vt.plots.criterion(filled(inputs=[(0, 1)], n=6, feasible=lambda x: x[0] < 0.4), ax=ax)
    assert drawn(ax, "peak").get_offsets()[0, 0] < 0.4
    assert drawn(ax, "infeasible").get_paths()[0].vertices[:, 0].min() == pytest.approx(0.4, abs=0.01)


@pytest.mark.parametrize("output", ["$<b>y</b>_{$", slow("flat")])
def test_levels_failures_scales_and_awkward_names(output):
    campaign = eventful()
    axes = dict(every_plot(campaign, output))
    for status in ("failed", "pending"):
        runs = [run for run in campaign.runs if run.status == status]
        assert_allclose(drawn(axes["design"], status).get_offsets(), points(runs))
    assert [len(each.get_offsets()) for each in axes["design"].collections[:4:2]] == [12, 9]
    assert axes["design"].get_xscale() == axes["criterion"].get_xscale() == "log"
    assert axes["error_curve"].lines[0].get_xdata()[-1] == 12 + 9 * 5


@pytest.mark.slow
def test_one_input_and_an_output_that_spans_decades():
    axes = dict(every_plot(filled(lambda X: 10 ** (4 * X[:, 0]), [(0, 1)], n=16, kernel="rbf")))
    assert axes["leave_one_out"].get_yscale() == axes["slices"].get_yscale() == "log"


@pytest.mark.slow
def test_fifty_inputs_show_those_that_matter():
    campaign = filled(lambda X: 3 * X[:, 41] - 2 * X[:, 7], [(0, 1)] * 50, n=40, kernel="rbf")
    ax = vt.plots.design(campaign, ax=Figure().add_subplot())
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("x41", "x7")
    ax = vt.plots.sensitivity(campaign, ax=Figure().add_subplot())
    assert [label.get_text() for label in ax.get_yticklabels()[:2]] == ["x41", "x7"]
    assert "40 more inputs" in ax.get_xlabel()


def test_without_axes_a_figure_is_made(campaign):
    axes = [*vt.plots.slices(campaign), vt.plots.design(vt.Campaign([(0, 1)] * 3))]
    assert all(isinstance(ax, Axes) for ax in axes)
    assert [ax.get_xlabel() for ax in axes] == ["x0", "x1", "x0"]
    for ax in axes:
        plt.close(ax.figure)


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("slices", {"inputs": "X1"}, "Did you mean 'x1'"),
        ("slices", {"at": {"z": 1}}, "Unknown input 'z'"),
        ("slices", {"at": {"x0": [0, 1]}}, "one value for each"),
        ("slices", {"inputs": ["x0", "x1"]}, "one axes for each of 2"),
        ("design", {"inputs": ["x0", "x0"]}, "different names"),
        ("criterion", {"level": 1}, "level"),
        ("error_curve", {"output": "z"}, "Unknown output"),
    ],
)
def test_mistakes_are_named(campaign, ax, name, options, message):
    with pytest.raises(vt.InputError, match=message):
        getattr(vt.plots, name)(campaign, ax=ax, **options)


def test_one_of_several_outputs_must_be_named(ax):
    with pytest.raises(vt.InputError, match="has a, b"):
        vt.plots.leave_one_out(filled(lambda X: {"a": X[:, 0], "b": X[:, 1]}), ax=ax)
