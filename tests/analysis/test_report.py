import shutil
import subprocess
import sys

import matplotlib
import numpy as np
import pytest
from matplotlib.figure import Figure

import vigf_torch as vt
from tests.analysis.campaigns import AWKWARD, eventful, filled, sample
from tests.helpers import SQUARE, points, ripple
from vigf_torch.analysis.report import write_report

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning", "error::UserWarning")
TITLE = "</title><script>alert(1)</script> Étude"


@pytest.fixture(scope="module")
def report(tmp_path_factory):
    return write_report(eventful(), tmp_path_factory.mktemp("report") / "report.html", title=TITLE)


@pytest.fixture(scope="module")
def browser():
    playwright = pytest.importorskip("playwright.sync_api")
    program = next(filter(None, map(shutil.which, ["chromium", "chromium-browser", "google-chrome"])), None)
    if program is None:
        pytest.skip("There is no Chromium on the PATH.")
    quiet = ["--disable-background-networking", "--disable-component-update", "--disable-sync"]
    with playwright.sync_playwright() as driver:
        yield driver.chromium.launch(executable_path=program, args=quiet)


def python(code, folder):
    return subprocess.run([sys.executable, "-c", code], cwd=folder, capture_output=True, text=True)


@pytest.mark.slow
@pytest.mark.parametrize("width", [360, 1280])
def test_in_a_browser(report, browser, width):
    page = browser.new_page(viewport={"width": width, "height": 720}, offline=True)
    requests, complaints = [], []
    page.on("request", lambda request: requests.append(request.url))
    page.on("console", lambda message: complaints.append(message.text))
    page.goto(report.as_uri())

    assert (requests, complaints) == ([report.as_uri()], [])
    assert page.title() == page.inner_text("h1") == TITLE
    assert page.locator("script, b, [onerror]").count() == 0
    assert AWKWARD[0] in page.inner_text(".tables")
    assert page.inner_text("pre").endswith('onerror="alert(1)"> diverged')
    answer = page.locator(".answer").first
    assert "The emulator of $<b>y</b>_{$ is" in answer.inner_text()
    assert page.locator("section").first.bounding_box()["y"] < 200
    assert page.evaluate("[...document.images].map(image => image.naturalWidth > 0)") == [True] * 9
    assert page.locator("figure figcaption:visible").count() == 9
    assert page.evaluate("document.documentElement.scrollWidth") <= width


def test_it_gives_the_error_and_leaves_everything_as_it_was(tmp_path):
    campaign = filled(n=10, path=tmp_path / "wing.db")
    with matplotlib.rc_context({"text.usetex": True, "svg.fonttype": "path"}):
        before = matplotlib.rcParams.copy()
        text = write_report(campaign, tmp_path / "wing.html").read_text(encoding="utf-8")
        assert matplotlib.rcParams.copy() == before
    spread = np.ptp(campaign.to_frame()["y"])
    assert "<h1>wing</h1>" in text
    assert f"typical error is {campaign.validate().nrmse * spread:.2g}," in text
    assert np.array_equal(points(campaign.ask()), points(filled(n=10).ask()))


@pytest.mark.parametrize(
    ("values", "levels", "answer"),
    [
        ([], 1, "too few results"),
        ([1.0], 1, "too few results"),
        ([np.nan, np.nan], 1, "No run has succeeded"),
        ([1.0, 2.0], 1, "too early"),
        ([1.0, 2.0, 0.0], 2, "too early"),
    ],
)
def test_few_results_still_give_a_page(tmp_path, values, levels, answer):
    campaign = vt.Campaign([(0, 1)], levels=levels)
    for place, value in enumerate(values):
        campaign.add([place / 3], [value])
    assert answer in write_report(campaign, tmp_path / "report.html").read_text(encoding="utf-8")


@pytest.mark.slow
def test_a_constrained_campaign_is_reported_without_its_test(tmp_path):
    filled(n=5, feasible=lambda x: x.sum() < 1.9, path=tmp_path / "study.db")
    page = write_report(vt.Campaign.load(tmp_path / "study.db"), tmp_path / "report.html")
    assert "its infeasible part too" in page.read_text(encoding="utf-8")


@pytest.mark.parametrize(
    ("name", "message"), [("study.db", "holds the campaign"), (".", "is a folder"), ("a/b.html", "no folder")]
)
def test_a_bad_path_is_refused(tmp_path, name, message):
    campaign = filled(n=3, path=tmp_path / "study.db")
    with pytest.raises(vt.InputError, match=message):
        write_report(campaign, tmp_path / name)
    assert len(vt.Campaign.load(campaign.path).runs) == 3


@pytest.mark.slow
def test_a_misleading_set_of_runs_gets_no_praise(tmp_path, browser):
    X = sample(40, 3) * [3, 1, 1]
    y = np.where(np.arange(40) == 11, 10, 1) * (2 + np.sin(X[:, 0]) + X[:, 1])
    inputs, units = {"a": (0, 10), "b": (0, 1), "c": (0, 4)}, {"c": "<kN>", "y": "m/s"}
    page = browser.new_page(offline=True)
    page.goto(write_report(vt.fit(X, y, inputs, kernel="rbf", units=units), tmp_path / "page.html").as_uri())
    for words in ("no runs with a above", "Run 11 gave", "campaign.exclude(11)"):
        assert words in page.locator("section").first.inner_text()
    assert "cannot be trusted over the whole box" in page.inner_text(".answer")
    for words in (" m/s", "c = 2 <kN>", "The response surface.", "A ring marks a suspect run"):
        assert words in page.inner_text("main")
    assert "accurate" not in page.inner_text("main")


def test_suspects_are_numbered_and_axes_have_units():
    y = np.where(np.arange(30) == 11, -9999, ripple(sample(30, 2)))
    emulator = vt.fit(sample(30, 2), y, kernel="rbf", units={"x0": "K", "y": "N"})
    for plot, label in ((vt.plots.leave_one_out, "simulated y (N)"), (vt.plots.design, "x0 (K)")):
        ax = plot(emulator, ax=Figure().add_subplot())
        assert ([text.get_text() for text in ax.texts], ax.get_xlabel()) == (["11"], label)
    with pytest.raises(vt.InputError, match="Unknown name in units: 'z'"):
        vt.fit([0, 1], [0, 1], units={"z": "K"})


@pytest.mark.slow
def test_each_step_loads_only_what_it_needs(tmp_path):
    code = """
import sys, vigf_torch as vt
campaign = vt.Campaign([(0, 1)]); campaign.add([0.5], [1]); campaign._repr_html_()
print(sorted({"torch", "pandas", "matplotlib"} & set(sys.modules)))
sys.modules["matplotlib"] = None
try:
    vt.plots.design(campaign)
except ModuleNotFoundError as error:
    print(error)
del sys.modules["matplotlib"]
from vigf_torch.analysis.report import write_report
write_report(campaign, "report.html")
print("matplotlib.pyplot" in sys.modules)
"""
    loaded, message, pyplot = python(code, tmp_path).stdout.splitlines()
    assert (loaded, pyplot) == ("[]", "False")
    assert '".[plot]"' in message


@pytest.mark.slow
def test_the_notebook_summary(browser):
    page = browser.new_page(offline=True)
    page.set_content(eventful()._repr_html_())
    assert page.locator("script, b").count() == 0
    for line in ("21 done, 1 pending, 1 failed", f"{AWKWARD[0]}: 0.1 to 10, log scale", "flat: 4 to 4"):
        assert line in page.inner_text("table")


def test_the_summary_is_short_and_needs_no_runs():
    assert "none yet" in vt.Campaign(SQUARE)._repr_html_()
    assert "and 42 more" in vt.Campaign([(0, 1)] * 50)._repr_html_()
