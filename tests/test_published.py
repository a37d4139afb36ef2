"""What git publishes: its size, its links, and the docs' tables against the results behind them."""

import io
import json
import re
import subprocess

import nbformat
import pandas as pd
import pytest
from conftest import ROOT, SMOKE

from asae.figures.tables import as_csv
from asae.report.claims import MAIN
from asae.report.judging import judge_all
from asae.report.page import write_page
from asae.report.paper import TABLE1_ACTIVE, TABLE1_ATOMS
from asae.report.provenance import parts_of
from asae.runtime.repository import git
from asae.study.methods import PRIMED, RIDGE, methods_in
from asae.study.paths import Study

README = " ".join((ROOT / "README.md").read_text(encoding="utf-8").split())


@pytest.fixture(scope="module")
def tracked():
    if not (names := git(ROOT, "ls-files").splitlines()):
        pytest.skip("this copy is not a git repository")
    return {ROOT / name for name in names}


def test_tracked_figures_stay_under_30_mb(tracked):
    assert sum(path.stat().st_size for path in tracked if path.is_relative_to(ROOT / "figures")) < 30e6


def test_every_link_leads_to_something_tracked(tracked):
    folders = {folder for path in tracked for folder in path.parents}
    links = [
        (page, *target.partition("#")[::2])
        for page in tracked
        if page.suffix == ".md"
        for target in re.findall(r"\]\((?!https?:)([^)\s]+)\)", page.read_text(encoding="utf-8"))
    ]
    assert links
    for page, name, anchor in links:
        target = (page.parent / name).resolve() if name else page
        assert target in tracked or target in folders, (page, name)
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(encoding="utf-8"), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", text.lower()).replace(" ", "-") for text in headings], page


def test_every_published_notebook_has_todays_source(tracked):
    def source(path):
        cells = nbformat.read(path, as_version=4).cells
        return [cell.source for cell in cells if "injected-parameters" not in cell.metadata.get("tags", [])]

    copies = [path for path in tracked if path.match("figures/*/notebooks/*.ipynb")]
    assert copies
    assert [path for path in copies if source(path) != source(ROOT / "notebooks" / path.name)] == []


def test_the_readme_prints_the_measured_means():
    audit = pd.read_csv(ROOT / "data/caltech/results/audit.csv").query(
        "protocol == 'disjoint' and metric == 'stability'"
    )
    means = audit.groupby("method")["value"].mean()
    assert re.findall(r"0\.\d\d\b", README.partition("## What we add")[2]) == [
        f"{means[method]:.2f}" for method in (PRIMED, "TopK", RIDGE, "Semi-NMF")
    ]
    rows = pd.read_csv(ROOT / "data/caltech/results/geometry.csv").pivot_table(
        "value", ["variation", "method"], "metric"
    )
    untrained = rows.xs("Raw centroids", level="method")["stability"]
    assert f"drift by {rows.loc[('base', 'RA-SAE'), 'drift']:.2f}," in README
    assert f"score {untrained['base']:.3f}, or {untrained['K-Means reseeded']:.3f} " in README
    assert f"falls to {rows.loc[('each feature standardised', 'RA-SAE'), 'stability']:.3f}" in README


def test_the_readme_prints_the_default_fits_worst_time_and_where_the_results_came_from():
    against_topk = (ROOT / "benchmarks/concepts.md").read_text(encoding="utf-8").split("\n## ")[1]
    slowest = max(map(float, re.findall(r"([\d.]+)× \(", against_topk)))
    assert f"up to {slowest:.1f} times" in README
    parts = parts_of(json.loads((ROOT / "figures/caltech/record.json").read_bytes()))
    assert (
        f"from {parts['Commit'].nunique()} commits, on {['one', 'two', 'three'][parts['Machine'].nunique() - 1]}"
        in README
    )


def test_table_1_has_the_papers_size_and_counts_runs_and_not_their_pairs():
    rows = pd.read_csv(ROOT / "data/caltech/results/table1.csv").query("protocol == 'shared' and metric == 'r2'")
    assert rows.groupby(["n_components", "top_k", "method"]).size().to_dict() == {
        (TABLE1_ATOMS, TABLE1_ACTIVE, method): 4 for method in methods_in("table1")
    }
    table = (ROOT / "figures/caltech/table1_metrics.md").read_text(encoding="utf-8")
    assert "; 4 runs." in table
    assert "no rows for" not in table


def test_published_verdicts_are_those_of_todays_rules(monkeypatch):
    monkeypatch.chdir(ROOT)
    published, now = ROOT / "figures/caltech/claims.csv", io.BytesIO(as_csv(judge_all(Study("caltech"))))
    pd.testing.assert_frame_equal(pd.read_csv(published), pd.read_csv(now), rtol=1e-3)


def test_the_readme_quotes_the_reports_claims(monkeypatch):
    monkeypatch.chdir(ROOT)
    claims = judge_all(Study("caltech"))
    rows = re.findall(r"\| ?([\d. against]*?) ?\| ([\d. against]+) \| \*\*(.*?)\*\*", README)
    assert len(rows) == len(MAIN)

    def pair(*values):
        return " against ".join(f"{value:.3f}" for value in values if pd.notna(value))

    for key, row in zip(MAIN, rows, strict=True):
        own = claims[claims["key"] == key]
        assert set(own["verdict"]) == {row[2]}
        assert row[:2] in [
            (pair(one.paper_own, one.paper_rival), pair(one.here_own, one.here_rival)) for one in own.itertuples()
        ]


def test_a_page_gets_only_the_files_that_git_keeps_and_its_values_stay_text(tmp_path, monkeypatch):
    files = {"dvc.yaml": "", "params.yaml": "profile: caltech", "profiles/caltech.yaml": SMOKE}
    files |= {".gitignore": (ROOT / ".gitignore").read_text(encoding="utf-8")}
    files["notebooks/templates/page.md.jinja"] = (
        "{% macro bold(x) %}**{{ x }}**{% endmacro %}{{ bold(name) }} {{ files | listed }}"
    )
    for stem in ("fig02_pareto", "fig07_clusters", "fig14_collages"):
        files |= {f"figures/caltech/{stem}.{kind}": "" for kind in ("png", "pdf")}
    for name, text in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text, encoding="utf-8")
    (tmp_path / "data/caltech").mkdir(parents=True)
    subprocess.run(["git", "init", "--quiet", tmp_path], check=True)
    monkeypatch.chdir(tmp_path)

    page = write_page(Study(), "page.md", name="[a](b)\n<i> & |")
    assert page == r"**\[a\](b) \<i\> \& \|** fig02\_pareto.pdf, fig02\_pareto.png and fig14\_collages.png" + "\n"
