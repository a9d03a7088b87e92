import numpy as np
import pytest

from benchmarks.paper import collect
from benchmarks.paper.archive import Archive
from benchmarks.paper.claims import TOPICS
from benchmarks.paper.command import main
from benchmarks.paper.experiment import run_case
from benchmarks.paper.figures import FIGURES
from benchmarks.paper.plan import FULL, METHODS, PROBLEMS, SHORT, cases
from benchmarks.paper.rule import Finding, Ratio, verdict


@pytest.mark.slow
def test_the_short_form_resumes_and_reports(tmp_path, monkeypatch, capsys):
    arguments, ran, interrupted = ["--short", "--output", str(tmp_path)], [], []

    def interrupted_once(case, *rest):
        if len(ran) == 5 and not interrupted:
            interrupted.append(case)
            raise KeyboardInterrupt
        ran.append(case)
        return run_case(case, *rest)

    monkeypatch.setattr(collect, "run_case", interrupted_once)
    with pytest.raises(KeyboardInterrupt):
        main(arguments)
    main(arguments)

    assert ran == list(cases(1))
    printed = capsys.readouterr().out
    assert all(f"Claims about {topic}" in printed for topic in TOPICS)
    assert {path.name for path in tmp_path.glob("*.png")} == {f"paper-{name}.png" for name in FIGURES}

    archive, starts = Archive(tmp_path, SHORT), {}
    assert np.array_equal(archive.load(ran[0]).X, run_case(ran[0], SHORT, "cpu").X)
    for case in ran:
        outcome, dim = archive.load(case), PROBLEMS[case.problem].dim
        assert outcome.X.shape == (SHORT.sizes(case.method)[-1] * dim, dim)
        assert ((outcome.errors > 0) & (outcome.errors < 1)).all()
        start = starts.setdefault((case.problem, METHODS[case.method].levels), outcome.errors[0])
        assert outcome.errors[0] == start


def test_a_folder_keeps_to_one_protocol(tmp_path, capsys):
    Archive(tmp_path, FULL)
    with pytest.raises(SystemExit):
        main(["--short", "--output", str(tmp_path)])
    assert "Use another --output" in capsys.readouterr().err


def test_a_bad_device_is_refused_before_anything_is_written(tmp_path, capsys):
    with pytest.raises(SystemExit):
        main(["--device", "abacus", "--output", str(tmp_path)])
    assert "abacus" in capsys.readouterr().err
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("ratios", "words"),
    [
        (np.linspace(0.4, 0.6, 10), {"lower", "near"}),
        (np.linspace(0.85, 0.95, 10), {"lower", "comparable", "near"}),
        (np.ones(10), {"comparable", "near"}),
        (np.geomspace(0.2, 10, 10), {"comparable", "near"}),
        (np.linspace(1.4, 1.6, 10), {"higher", "poor", "near"}),
        (np.linspace(3, 4, 10), {"higher", "poor"}),
        (np.linspace(3, 4, 5), {"comparable"}),
    ],
)
def test_the_rule_needs_both_size_and_significance(ratios, words):
    ratio = Ratio(ratios, np.ones_like(ratios))
    assert {
        word for word in ("lower", "higher", "comparable", "poor", "near") if getattr(ratio, word)
    } == words


@pytest.mark.parametrize(("held", "word"), [(4, "yes"), (3, "partly"), (2, "partly"), (1, "no")])
def test_a_verdict_counts_the_cases(held, word):
    assert verdict([Finding("", case < held) for case in range(4)]) == f"{word}, {held} of 4"
