"""What git publishes: its size, its links, and the docs' tables against the results behind them."""

import re
import subprocess
from types import SimpleNamespace

import pandas as pd
import pytest
from conftest import ROOT, SMOKE

from asae.report.experiments import convergence
from asae.report.judging import judge_all
from asae.report.page import Page, summary_table
from asae.report.paper import TABLE1_ACTIVE, TABLE1_ATOMS
from asae.runtime.repository import git
from asae.study.methods import AUTHORS_TOPK, methods_in
from asae.study.paths import Study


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


def test_the_readme_prints_the_measured_means():
    rows = pd.concat(pd.read_csv(ROOT / f"data/caltech/results/{name}.csv") for name in ("audit", "audit_others"))
    means = rows.query("protocol == 'disjoint'").groupby(["method", "backbone", "metric"])["value"].mean()
    lines = (ROOT / "README.md").read_text(encoding="utf-8").splitlines()
    for label, method in {
        "TopK": "TopK",
        "RA-SAE, with our trainer": "RA-SAE",
        "Semi-NMF": "Semi-NMF",
        "Primed RA-SAE (ours)": "Primed RA-SAE (ours)",
        "TopK, refined": "Refined TopK",
        "Ours, refined": "Refined primed RA-SAE (ours)",
    }.items():
        cells = [
            f"{means[method, backbone, 'stability']:.2f} ({means[method, backbone, 'r2']:.3f})"
            for backbone in ("dinov2-small", "vit-base-patch16-224", "resnet50.a1_in1k")
        ]
        assert f"| {' | '.join([label, *cells])} |" in lines


def test_the_readme_prints_the_measured_speed_ups():
    race = (ROOT / "benchmarks/results.md").read_text(encoding="utf-8").split("\n## ")[1]
    rows = [line.split(" | ") for line in race.splitlines() if line.startswith("| RA-SAE, sparse |")]
    readme = " ".join((ROOT / "README.md").read_text(encoding="utf-8").split())
    assert re.findall(r"[Ii]n (b?float\d+)\D*([\d.]+)× as long", readme) == [(row[1], row[-2]) for row in rows]
    assert len(rows) == 2


def test_the_docs_print_the_measured_geometry():
    rows = pd.read_csv(ROOT / "data/caltech/results/geometry.csv").query("method != 'Raw centroids'")
    long = pd.read_csv(ROOT / "data/caltech/results/long_fits.csv")
    rows = pd.concat([rows, long.assign(variation="long: " + long["variation"])])
    means = rows.pivot_table("value", "variation", "metric")
    lines = (ROOT / "docs/results.md").read_text(encoding="utf-8").splitlines()
    for label, variation in {
        "TopK": "TopK",
        "RA-SAE, δ = 1": "δ = 1",
        "RA-SAE, δ = 4 (the base)": "base",
        "RA-SAE, δ = 6": "δ = 6",
        "RA-SAE, δ = 10": "δ = 10",
        "The base, with K-Means reseeded": "K-Means reseeded",
        "The base, with each feature standardised": "each feature standardised",
        "Before the final norm: TopK": "dinov2-small-layer--1, TopK",
        "Before the final norm: RA-SAE, δ = 6": "dinov2-small-layer--1, δ = 6",
        "The same, trained for 24,000 steps (notebook 27)": "long: dinov2-small-layer--1, δ = 6, rate 0.01",
        "The same 24,000 steps, at a rate of 0.001": "long: dinov2-small-layer--1, δ = 6, rate 0.001",
        "Before the final norm: TopK, trained for 24,000 steps": "long: dinov2-small-layer--1, TopK, rate 0.01",
    }.items():
        fit = means.loc[variation]
        assert (
            f"| {label} | {fit.r2:.3f} | {fit.stability:.3f} | {fit.ood_score:.3f} | {fit.stable_rank:.1f} |" in lines
        )


@pytest.mark.parametrize(
    ("backbone", "atoms"),
    [("dinov2-small", TABLE1_ATOMS), ("dinov2-with-registers-base", 1536), ("siglip-base-patch16-224", 1536)],
)
def test_the_docs_print_how_topks_stability_grows(backbone, atoms, monkeypatch):
    monkeypatch.chdir(ROOT)
    rows = convergence(Study("caltech")).query("backbone == @backbone and n_components == @atoms")
    rows = rows[rows["method"] == AUTHORS_TOPK]
    means = rows.query("metric == 'stability'").groupby("max_steps")["value"].mean()
    said = "is {:.3f}, {:.3f} and {:.3f} after {:,}, {:,} and {:,} steps".format(*means, *means.index)
    assert said in (ROOT / "docs/results.md").read_text(encoding="utf-8")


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
    published = pd.read_csv(ROOT / "figures/caltech/claims.csv", dtype=str, keep_default_na=False)
    assert published.to_dict("records") == judge_all(Study("caltech")).astype(str).to_dict("records")


def test_the_readme_quotes_the_reports_claims():
    readme = " ".join((ROOT / "README.md").read_text(encoding="utf-8").split())
    claims = pd.read_csv(ROOT / "figures/caltech/claims.csv").query("backbone == 'dinov2-small'").set_index("key")
    for key in ("unstable", "semi_stable", "stable", "r2", "ood", "tight_finds", "ours_finds", "ours_ap"):
        assert claims.loc[key, "means"] in readme, key
    quoted = "key in ('beats_semi', 'tight_plausible') or key == 'tight_finds' and backbone.str.startswith('siglip')"
    elsewhere = pd.read_csv(ROOT / "figures/caltech/claims.csv").query(quoted)
    assert [means in readme for means in elsewhere["means"]] == [True] * 6


@pytest.mark.parametrize(
    ("rules", "said"),
    [
        (["TopK", "TopK"], "our trainer"),
        ([AUTHORS_TOPK, AUTHORS_TOPK], "the authors' recipe"),
        ([AUTHORS_TOPK, "TopK"], "the authors' recipe (but our trainer on ResNet-50)"),
    ],
)
def test_the_report_names_the_recipe_of_each_backbone(rules, said):
    claims = pd.DataFrame({"key": "finds", "backbone": ["dinov2-small", "resnet50.a1_in1k"], "rule": rules})
    assert Page.recipe(SimpleNamespace(claims=claims), "finds") == said


@pytest.mark.parametrize(
    ("verdicts", "said"),
    [
        ("aaaa", "a."),
        ("aabb", "“One”: a. “Two”: b."),
        ("abab", "a on DINOv2-small; b on ResNet-50."),
        ("abbb", "“One”: a on DINOv2-small; b on ResNet-50. “Two”: b."),
    ],
)
def test_a_figures_verdicts_say_which_claim_and_backbone_they_are_of(verdicts, said):
    claims = pd.DataFrame({"claim": ["One", "One", "Two", "Two"], "backbone": ["dinov2-small", "resnet50.a1_in1k"] * 2})
    claims = claims.assign(source="Figure 2", verdict=list(verdicts), obstacles="")
    assert Page.verdicts(SimpleNamespace(claims=claims), "Figure 2").endswith(f"): {said}")


@pytest.mark.parametrize(
    ("verdicts", "obstacles", "said"),
    [
        ("aa", ["", ""], "**a**"),
        ("aa", ["x", "y"], "**a**: x, y"),
        ("ab", ["x", ""], "DINOv2-small: **a**: x<br>ResNet-50: **b**"),
        ("ab", ["", "x"], "DINOv2-small: **a**<br>ResNet-50: **b**: x"),
    ],
)
def test_a_main_claims_obstacle_stands_beside_its_own_backbone(verdicts, obstacles, said):
    main = pd.DataFrame({"backbone": ["dinov2-small", "resnet50.a1_in1k"], "obstacles": obstacles})
    main = main.assign(key="beats_semi", verdict=list(verdicts), source="", paper="–", means="", seen="")
    assert summary_table(main).splitlines()[2].endswith(f"| {said} |")


def test_the_report_links_only_what_git_keeps_and_says_why(tmp_path, monkeypatch):
    files = {"dvc.yaml": "", "params.yaml": "profile: caltech", "profiles/caltech.yaml": SMOKE}
    files |= {".gitignore": (ROOT / ".gitignore").read_text(encoding="utf-8")}
    for stem in ("fig02_pareto", "fig07_clusters", "fig14_collages"):
        files |= {f"figures/caltech/{stem}.{kind}": "" for kind in ("png", "pdf")}
    for name, text in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text, encoding="utf-8")
    (tmp_path / "data/caltech").mkdir(parents=True)
    subprocess.run(["git", "init", "--quiet", tmp_path], check=True)
    monkeypatch.chdir(tmp_path)

    report = Page(Study(), Study().figures, pd.DataFrame({"source": [], "verdict": []}))
    for stem in ("fig02_pareto", "fig07_clusters", "fig14_collages"):
        report.section(stem, stem, "A caption.", ours="[a](fig_of_a_user)", finding="<b>")
    page = report.text()
    assert re.findall(r"not kept in git.*`(.*)`", page) == ["fig07_clusters.png"]
    assert r"\[a\](fig_of" in page.replace(r"\_", "_")
    assert "<b>" not in page
    linked = set(re.findall(r"[^\\]\]\((fig.*?)\)", page))
    assert linked == {"fig02_pareto.pdf", "fig02_pareto.png", "fig14_collages.png"}
