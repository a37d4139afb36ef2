"""What git publishes: its size, its links, and the docs' tables against the results behind them."""

import re
import subprocess

import pandas as pd
import pytest
from conftest import ROOT, SMOKE

from asae.study.layout import Study
from asae.study.record import git, record_stage


@pytest.fixture(scope="module")
def tracked():
    if not (names := git(ROOT, "ls-files").splitlines()):
        pytest.skip("this copy is not a git repository")
    return {ROOT / name for name in names}


def test_tracked_figures_stay_under_40_mb(tracked):
    assert sum(path.stat().st_size for path in tracked if path.is_relative_to(ROOT / "figures")) < 40e6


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
        "RA-SAE (the paper's)": "RA-SAE",
        "Semi-NMF": "Semi-NMF",
        "Primed RA-SAE (ours, the default)": "Primed RA-SAE (ours)",
    }.items():
        cells = [
            f"{means[method, backbone, 'stability']:.2f} ({means[method, backbone, 'r2']:.3f})"
            for backbone in ("dinov2-small", "vit-base-patch16-224", "resnet50.a1_in1k")
        ]
        assert f"| {' | '.join([label, *cells])} |" in lines


def test_the_results_page_prints_the_measured_tallies_and_accuracies():
    lines = (ROOT / "docs/results.md").read_text(encoding="utf-8").splitlines()
    claims = pd.read_csv(ROOT / "figures/caltech/claims.csv")
    parts = {"Audit": "What its stability means (our additions)", "Ours": "Our recipe"}
    tallies = pd.crosstab(claims["source"].map(parts).fillna("The paper's claims"), claims["verdict"])
    verdicts = ["holds", "doesn't hold", "inconclusive at this scale", "not tested at this scale"]
    for part, counts in tallies[verdicts].iterrows():
        assert f"| {' | '.join([part, *map(str, counts)])} |" in lines

    objects = pd.read_csv(ROOT / "data/caltech/results/identifiability.csv")
    by_set = objects.groupby(["backbone", "method", "dataset"])[["floor", "paper_rule"]].mean()
    methods = ["TopK", "A-SAE", "RA-SAE", "Primed RA-SAE (ours)", "Linear probe (ceiling)"]
    for label, backbone in {"DINOv2-small": "dinov2-small", "ResNet-50": "resnet50.a1_in1k"}.items():
        means = by_set.loc[backbone].groupby("method").mean()
        cells = [f"{value:.3f}" for value in (means["floor"].mean(), *means.loc[methods, "paper_rule"])]
        assert f"| {' | '.join([label, *cells])} |" in lines


def test_the_index_says_why_a_file_is_not_in_git(tmp_path, monkeypatch):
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

    record_stage(Study(), "14_draw_benchmarks", 1.0)
    page = (tmp_path / "figures/caltech/README.md").read_text(encoding="utf-8")
    assert "they show photographs: `fig07_clusters.pdf`, `fig07_clusters.png`." in page
    assert "they are large and have a PNG: `fig14_collages.pdf`." in page
    linked = set(re.findall(r"\]\((fig.*?)\)", page))
    assert linked == {"fig02_pareto.pdf", "fig02_pareto.png", "fig14_collages.png"}
