"""What git publishes: its size, its links, and the docs' tables against the results behind them."""

import io
import re

import nbformat
import pandas as pd
import pytest
from conftest import ROOT

from asae.figures.tables import as_csv
from asae.report.claims import MAIN
from asae.report.judging import judge_all
from asae.report.page import write_page
from asae.report.paper import TABLE1_ACTIVE, TABLE1_ATOMS
from asae.report.reproduction import numbers
from asae.runtime.repository import git
from asae.study import PRIMED, Study
from asae.study.methods import PAPERS_SIX

README = " ".join((ROOT / "README.md").read_text(encoding="utf-8").split())


@pytest.fixture(scope="module")
def tracked():
    if not (names := git(ROOT, "ls-files").splitlines()):
        pytest.skip("this copy is not a git repository")
    return {ROOT / name for name in names}


@pytest.fixture
def caltech(monkeypatch):
    monkeypatch.chdir(ROOT)
    return Study("caltech")


def test_the_tracked_tree_stays_under_55_mb(tracked):
    assert sum(path.stat().st_size for path in tracked) < 55e6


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


def test_the_readme_prints_the_measured_means(caltech):
    rows = caltech.read("controls").pivot_table("value", ["variation", "method"], "metric")
    assert f"drift by {rows.loc[('as in Table 1', 'RA-SAE'), 'drift']:.2f}" in README
    assert f"falls to {rows.loc[('K-Means reseeded', 'RA-SAE'), 'stability']:.3f}" in README
    assert f"to {rows.loc[('each feature standardised', 'RA-SAE'), 'stability']:.3f}" in README


def test_the_readme_quotes_the_benchmark_of_refitted_codes():
    lines = [line.split(" | ") for line in (ROOT / "benchmarks/refit.md").read_text(encoding="utf-8").splitlines()]
    returns = {cells[2]: float(cells[4]) for cells in lines if cells[1:2] == ["1920"]}
    quoted = re.findall(r"\d+%", README.partition("## What we add")[2].partition("```")[0])
    assert quoted == [f"{returns[method]:.0%}" for method in ("Refitted Semi-NMF", "Primed RA-SAE", "TopK")]


def test_table_1_has_the_papers_size_and_counts_runs_and_not_their_pairs(caltech):
    rows = caltech.read("evaluation").query("length == 1 and metric == 'r2'")
    assert rows.groupby(["n_components", "top_k", "method"]).size().to_dict() == {
        (TABLE1_ATOMS, TABLE1_ACTIVE, method): 4 for method in (*PAPERS_SIX, PRIMED)
    }
    assert "; 4 runs." in (ROOT / "figures/caltech/table1_metrics.md").read_text(encoding="utf-8")


def test_published_verdicts_and_the_reference_are_those_of_todays_rules(caltech):
    claims = judge_all(caltech)
    expected = {"figures/caltech/claims.csv": claims.drop(columns="effects")}
    for file, table in (expected | {"data/reference/caltech.csv": numbers(caltech, claims)}).items():
        pd.testing.assert_frame_equal(pd.read_csv(ROOT / file), pd.read_csv(io.BytesIO(as_csv(table))), rtol=1e-3)


def test_the_readme_quotes_the_reports_claims(caltech):
    claims = judge_all(caltech)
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


def test_a_pages_values_stay_text(study):
    template = "{% macro bold(x) %}**{{ x }}**{% endmacro %}{{ bold(name) }} {{ files | listed }}"
    (study / "notebooks/templates/page.md.jinja").write_text(template)
    Study().figures.mkdir(parents=True)
    (Study().figures / "fig02_pareto.png").touch()
    page = write_page(Study(), "page.md", name="[a](b)\n<i> & |")
    assert page == r"**\[a\](b) \<i\> \& \|** fig02\_pareto.png" + "\n"
