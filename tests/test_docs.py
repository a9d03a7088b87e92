"""The manual's code runs, and its links resolve. Blocks marked `py` need a cluster, so they only compile."""

import re

import matplotlib.pyplot as plt
import pytest

import vigf_torch as vt
from tests.pages import PAGES, README, ROOT, blocks, broken_links, links


def pages_with(language):
    return pytest.mark.parametrize(
        "page", [page for page in PAGES if blocks(page, language)], ids=lambda page: page.name
    )


@pages_with("python")
@pytest.mark.filterwarnings("error::vigf_torch.errors.VigfWarning")
def test_the_code_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    plt.switch_backend("agg")
    namespace = {"__name__": "__main__"}
    for block in blocks(page, "python"):
        exec(compile(block, page, "exec"), namespace)
    plt.close("all")


@pages_with("py")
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
