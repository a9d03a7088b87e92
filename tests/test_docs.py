"""The manual's code runs, and its links resolve. Blocks marked `py` need a cluster, so they only compile."""

import re
import warnings

import matplotlib.pyplot as plt
import pytest
import yaml

import vigf_torch as vt
from tests.helpers import slow
from tests.pages import PAGES, README, ROOT, blocks, broken_links, examples, links, says_the_same


def pages_with(language):
    return [page for page in PAGES if blocks(page, language)]


@pytest.mark.parametrize(
    "page",
    [page if page == README else slow(page) for page in pages_with("python")],
    ids=lambda page: page.name,
)
def test_the_code_runs_and_prints_what_is_shown(page, tmp_path, monkeypatch, capsys):
    warnings.simplefilter("error", vt.VigfWarning)
    # One example is there to show these warnings.
    warnings.filterwarnings("ignore", ".*(gave y as 5 values|had been rejected fit now)")
    monkeypatch.chdir(tmp_path)
    plt.switch_backend("agg")
    namespace = {"__name__": "__main__"}
    for block, shown in examples(page):
        exec(compile(block, page, "exec"), namespace)
        printed = capsys.readouterr().out
        assert says_the_same(printed, shown), f"It printed\n{printed}but the page shows\n{shown}"
    plt.close("all")


@pytest.mark.parametrize(
    ("printed", "shown", "same"),
    [
        ("NRMSE 0.0071", "NRMSE 0.0066", True),
        ("NRMSE 0.04", "NRMSE 0.0066", False),
        ("NRMSE 0.0001", "NRMSE 0.0066", False),
        ("1.234 ± 0.000", "1.234 ± 0.026", False),
        ("[-0.005]", "[0.005]", False),
        ("2.0e-06", "2.0e-05", False),
        ("trim 0.01", "trim 0.00", True),
        ("trim 0.03", "trim 0.00", False),
        ("1 failed", "0 failed", False),
        ("0 pending", "0 failed", False),
        ("[1. 1.]", "[1. 1. 1.]", False),
    ],
)
def test_a_small_number_must_be_right_too(printed, shown, same):
    assert says_the_same(printed, shown) == same


@pytest.mark.parametrize("page", pages_with("py"), ids=lambda page: page.name)
def test_the_code_for_clusters_compiles(page):
    for block in blocks(page, "py"):
        compile(block, page, "exec")


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_links_resolve(page):
    assert not broken_links(page.read_text(encoding="utf-8"), page)


def test_a_broken_link_is_found():
    text = (
        "[a](docs/api.md#campaigns) [b](docs/api.md#nowhere) ![c](gone.png) [d](https://example.org) `[e](f)`"
    )
    assert broken_links(text, README) == ["docs/api.md#nowhere", "gone.png"]


def test_the_readme_leads_to_every_page_and_notebook():
    linked = {ROOT / link.partition("#")[0] for link in links(README.read_text(encoding="utf-8"))}
    assert {*PAGES, *ROOT.glob("notebooks/*.ipynb")} - linked <= {README}


def test_the_api_page_names_every_export():
    api, architecture = (
        (ROOT / "docs" / name).read_text(encoding="utf-8") for name in ("api.md", "architecture.md")
    )
    code = re.findall(
        r"`([^`]+)`", api + architecture.partition("## What the drivers use")[2].partition("##")[0]
    )
    named = {re.match(r"[\w.]*", span)[0].rpartition(".")[2] for span in code}
    members = [name for name in vars(vt.Campaign) | vars(vt.Emulator) if not name.startswith("_")]
    assert not {*vt.__all__, *vt.plots.__all__, *members} - named


def test_the_citation_is_of_this_version_and_credits_the_paper():
    citation = yaml.safe_load((ROOT / "CITATION.cff").read_text(encoding="utf-8"))
    (paper,) = citation["references"]
    assert citation["version"] == vt.__version__
    assert paper["doi"] in README.read_text(encoding="utf-8")


def test_the_architecture_page_names_only_files_that_exist():
    sources = [
        path.as_posix()
        for folder in ("vigf_torch", "tests", "docs", "benchmarks")
        for path in (ROOT / folder).rglob("*")
    ]
    for page in (ROOT / "docs" / "architecture.md", ROOT / "CONTRIBUTING.md"):
        for name in re.findall(r"`([\w/]+\.py)`", page.read_text(encoding="utf-8")):
            assert any(path.endswith(f"/{name}") for path in sources), name
