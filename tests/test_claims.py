"""The rule that turns result tables into verdicts, on planted tables and on the published ones."""

import math
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from conftest import ROOT
from hypothesis import given
from hypothesis import strategies as st

from asae.report import experiments, paper
from asae.report.claims import CLAIMS, MAIN, Claim
from asae.report.judging import judge, judge_all, main_claims
from asae.report.measures import MEASURES
from asae.report.rule import NOT_REPRODUCED, OPEN, REPRODUCED, rule
from asae.study import Study, network

SIZES = {"backbone": "dinov2-small", "n_components": 2000, "top_k": 200, "steps": 100, "batch_size": 10}
RECORDS = [claim for group in CLAIMS for claim in group.claims]


def measured(metric, **sides):
    """The same values at two lengths."""
    return pd.DataFrame(
        SIZES
        | {"role": side, "metric": metric, "sample": sample, "value": value, "steps": steps}
        | {"is_paired": False, "printed": np.nan}
        for steps in (50, 100)
        for side, values in sides.items()
        for sample, value in enumerate(values)
    )


@pytest.fixture(scope="module")
def caltech():
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(ROOT)
        return Study("caltech")


@pytest.fixture(scope="module")
def published(caltech):
    return judge_all(caltech).set_index(["key", "backbone"]).sort_index()


@pytest.mark.parametrize(
    ("effects", "is_lead", "verdict"),
    [
        ({1: 0.53, 2: 0.51}, True, REPRODUCED),  # though it still moves
        ({1: 0.01, 2: 0.12}, True, REPRODUCED),  # only the longest must clear the margin
        ({1: -0.01, 2: 0.5, 4: 0.6}, True, OPEN),
        ({1: 0.29, 2: 0.23}, True, REPRODUCED),  # 0.11 is left
        ({1: 0.30, 2: 0.23}, True, OPEN),  # 0.09 is left
        ({1: 0.30, 4: 0.23}, True, REPRODUCED),  # the same fall, over two doublings
        ({1: 0.9, 2: 0.3, 4: 0.29}, True, REPRODUCED),  # only the last rate counts
        ({1: 0.02, 2: 0.09}, True, OPEN),  # a gain is not counted on, and not ruled out
        ({1: 0.02, 2: 0.03}, True, NOT_REPRODUCED),
        ({1: 0.12, 2: 0.03}, True, OPEN),
        ({1: -0.3, 2: -0.4}, True, NOT_REPRODUCED),
        ({1: -0.05, 2: -0.05}, False, REPRODUCED),
        ({1: -0.02, 2: -0.05}, False, OPEN),
        ({1: -0.33, 2: -0.3}, False, NOT_REPRODUCED),
        ({1: -0.3, 2: -0.2}, False, OPEN),
    ],
)
def test_the_rule(effects, is_lead, verdict):
    assert rule(pd.Series(effects), 0, 0.1, is_lead=is_lead).verdict == verdict


def test_an_open_claim_says_what_would_settle_it():
    assert rule(pd.Series({1: 0.9}), 0, 0.1, is_lead=True) == (OPEN, "a second training length")
    assert rule(pd.Series({1: 0.2, 2: 0.2}), 0.15, 0.1, is_lead=True) == (OPEN, "more runs")
    assert rule(pd.Series({1: 0.2, 2: 0.2}), math.inf, 0.1, is_lead=True) == (OPEN, "more runs")
    assert rule(pd.Series({1: 0.4, 2: 0.2}), 0, 0.1, is_lead=True) == (OPEN, "longer fits")


@given(st.lists(st.floats(-0.3, 0.3), min_size=2, max_size=4), st.floats(0, 0.05), st.booleans())
def test_a_claim_fails_just_where_its_opposite_holds(values, reach, is_lead):
    effects = pd.Series(values, 2 ** np.arange(len(values)))
    own, opposite = rule(effects, reach, 0.1, is_lead=is_lead), rule(-effects[::-1], reach, 0.1, is_lead=not is_lead)
    assert {own.verdict, opposite.verdict} in ({OPEN}, {REPRODUCED, NOT_REPRODUCED})


@given(*[st.lists(st.integers(1, 999).map(lambda n: n / 1000), min_size=3, max_size=3)] * 2)
def test_a_claim_reads_the_same_from_the_rivals_side(a, b):
    rows = measured("stability", a=a, b=b)
    higher = judge(Claim("", "", "stability", "a", "higher", "b"), rows)
    lower = judge(Claim("", "", "stability", "b", "lower", "a"), rows)
    assert (higher["verdict"], higher["direction"]) == (lower["verdict"], lower["direction"])


def test_runs_are_paired_only_by_data_that_they_share():
    claim = Claim("", "", "accuracy", "a", "higher", "b")
    rows = measured("accuracy", a=[0.5, 0.7, 0.9], b=[0.3, 0.501, 0.699])
    assert judge(claim, rows)["verdict"] == OPEN
    assert judge(claim, rows.assign(is_paired=True))["verdict"] == REPRODUCED


@pytest.mark.parametrize(
    ("a", "said"),
    [
        (0.55, (REPRODUCED, "as claimed", "0.10× the paper's lead")),
        (0.505, (NOT_REPRODUCED, "unclear", "0.010× the paper's lead")),
        (0.4, (NOT_REPRODUCED, "against the claim", "reversed")),
    ],
)
def test_direction_and_size_stand_apart_from_the_verdict(a, said):
    rows = measured("plausibility", a=[a - 0.002, a + 0.002], b=[0.498, 0.502])
    rows["printed"] = rows["role"].map({"a": 0.7, "b": 0.2})
    found = judge(Claim("", "", "plausibility", "a", "higher", "b"), rows)
    assert (found["verdict"], found["direction"], found["size"]) == said


def test_a_measure_with_no_scale_goes_by_its_ratio():
    claim = Claim("", "", "stable_rank", "a", "lower", "b")
    found = judge(claim, measured("stable_rank", a=[0.02, 0.02], b=[0.08, 0.08]))
    assert (found["verdict"], found["effect"]) == (REPRODUCED, pytest.approx(0.25))
    assert judge(claim, measured("stable_rank", a=[950, 950], b=[1000, 1000]))["verdict"] == NOT_REPRODUCED
    assert judge(claim, measured("stable_rank", a=[0, 0], b=[1, 2])) is None


def test_only_lengths_that_both_sides_have_count():
    rows = measured("r2", a=[0.9, 0.901], b=[0.5, 0.501]).query("role == 'a' or steps == 100")
    assert judge(Claim("", "", "r2", "a", "higher", "b"), rows)["to_settle"] == "a second training length"


@pytest.mark.parametrize(("a", "fair"), [(0.9, REPRODUCED), (0.5, NOT_REPRODUCED)])
@pytest.mark.parametrize(
    ("check", "change", "remedy"),
    [
        (paper.table1_size, {"top_k": 32}, "2,000 atoms and 200 active"),
        (paper.overcomplete, {"n_components": 256}, "768 atoms"),
        (paper.every_class, {"classes_present": 125}, "ours have 125"),
        (paper.findable_objects, {"ceiling": 0.9}, "reaches 0.900"),
        (paper.among("DINOv2"), {"backbone": "resnet50.a1_in1k"}, "the paper's backbone"),
    ],
)
def test_another_setting_leaves_a_claim_open_either_way_and_keeps_its_effect(a, fair, check, change, remedy):
    rows = measured("r2", a=[a, a + 0.001], b=[0.5, 0.501]).assign(classes_present=1000, ceiling=0.99)
    claim = Claim("", "", "r2", "a", "higher", "b")
    same, other = (judge(claim, table, [check]) for table in (rows, rows.assign(**change)))
    assert (same["verdict"], other["verdict"]) == (fair, OPEN)
    assert (same["direction"], same["effect"]) == (other["direction"], other["effect"])
    assert remedy in other["to_settle"]


@pytest.mark.parametrize(
    ("name", "family"),
    [
        ("dinov2-small", "DINOv2"),
        ("vit_base_patch14_reg4_dinov2.lvd142m", "DINOv2"),
        ("vit_base_patch16_siglip_224.webli", "SigLIP"),
        ("vit-base-patch16-224", "ViT"),
        ("resnet50.a1_in1k", "ResNet"),
        ("resnet18.a1_in1k", None),
        ("resnet50.a1_in1k-layer-layer3", None),
    ],
)
def test_backbones_are_matched_with_the_papers(name, family):
    assert network(name).family == family


def test_a_main_claim_keeps_a_backbone_that_the_paper_lacks_only_if_it_has_no_other():
    claims = pd.DataFrame({"key": ["r2", "r2", "stable"], "backbone": ["mine", "dinov2-small", "mine"]})
    assert [list(rows["backbone"]) for rows in main_claims(claims)] == [["mine"], ["dinov2-small"]]


def test_only_the_measure_sets_a_margin(published):
    assert len({claim.key for claim in RECORDS}) == len(RECORDS)
    assert set(MAIN) <= set(published.index.unique("key"))
    for claim in (claim for claim in RECORDS if claim.key in published.index):
        if margin := (measure := MEASURES[claim.measure]).margin:
            bounds = np.array([float(needed.split()[-1]) for needed in published.loc[claim.key, "needed"]])
            assert (1 / bounds - 1 if measure.by_ratio else abs(bounds)) == pytest.approx(margin, abs=1e-3), claim.key


def test_published_claims_rest_on_the_right_rows(published, caltech):
    def lengths(key, backbone="dinov2-small"):
        return published.loc[(key, backbone), "by_length"]

    r2 = caltech.read("evaluation").query("metric == 'r2'").groupby(["steps", "method"])["value"].mean()
    short, long = (r2[steps, "RA-SAE"] - r2[steps, "TopK"] for steps in (1000, 2000))
    assert lengths("r2") == f"{short:.3f} at 1,000, {long:.3f} at 2,000"
    assert lengths("unstable").count(" at ") == 3
    assert lengths("tight_finds") == "-0.002 at 100, -0.002 at 1,000, -0.008 at 4,000"
    assert list(published.loc[("semi_stable", "dinov2-small"), ["low", "high"]]) == pytest.approx(
        [0.563, 0.582], abs=5e-4
    )
    # Table 2 at 1,000 atoms: the paper's own row for each backbone, and its formula, without which A-SAE trails.
    plausible = published.loc["tight_plausible"]
    assert plausible[["paper_own", "paper_rival"]].to_numpy().tolist() == [[0.5985, 0.2484], [0.2459, 0.1589]]
    assert lengths("tight_plausible", "resnet50.a1_in1k") == "0.028 at 1,500, 0.025 at 3,000"
    assert "outliers" in published.loc[("kmeans", "dinov2-small"), "to_settle"]


def planted(columns, *rows):
    """Each row has these columns, and then its R²."""
    table = pd.DataFrame(rows, columns=[*columns, "value"])
    fixed = SIZES | {"metric": "r2", "sample": 0}
    table = table.assign(**{name: value for name, value in fixed.items() if name not in columns})
    return table.assign(length=table["steps"] / 100)


def claims_from(source, rows):
    study = SimpleNamespace(name="planted", read=lambda _: rows)
    return judge_all(study, [group for group in CLAIMS if group.source == source]).set_index("key")


def test_reconstruction_is_compared_at_equal_sparsity_at_each_length():
    """Both methods lie on one line, but the second uses half as many codes again as it was asked to."""
    rows = planted(
        ["method", "top_k", "steps", "metric"],
        *(
            (method, k, steps, metric, value)
            for method, excess in (("TopK", 1), ("Semi-NMF", 1.5))
            for k, steps in ((4, 100), (8, 100), (16, 100), (8, 50))
            for metric, value in (("l0", excess * k), ("r2", 0.1 * math.log(excess * k) + steps / 1000))
        ),
    )
    found = experiments.at_equal_sparsity(rows, None)
    assert list(found["top_k"]) == [8] * 4
    assert list(found["value"] - found["steps"] / 1000) == pytest.approx([0.1 * math.log(8)] * 4)


def test_a_method_that_leaves_codes_unused_gets_no_credit_for_them():
    points = [(8, "l0", 5.0), (8, "r2", 0.4), (16, "l0", 5.01), (16, "r2", 0.41)]
    rows = planted(["top_k", "metric"], *points).assign(method="Convex-NMF")
    assert list(experiments.at_equal_sparsity(rows, None)["value"]) == [0.41]


def test_figure_3_is_judged_at_the_sparsity_that_has_two_lengths():
    sides = [("TopK", 8, 50, 0.1), ("RA-SAE", 8, 50, 0.1), ("TopK", 8, 100, 0.2), ("RA-SAE", 8, 100, 0.9)]
    rows = planted(["method", "top_k", "steps"], *sides, ("TopK", 16, 100, 0.5), ("RA-SAE", 16, 100, 0.5))
    assert claims_from("Figure 3", rows).loc["swept_r2", "by_length"] == "0.000 at 50, 0.700 at 100"


@pytest.mark.parametrize(("shorter", "n_lengths"), [(4, 1), (10, 2)])
def test_figure_4_compares_the_ends_of_its_range_at_the_lengths_that_they_have(shorter, n_lengths):
    sides = [("TopK", None, 0.2), ("RA-SAE", 0, 0.7), ("RA-SAE", 4, 0.8), ("RA-SAE", 10, 0.9)]
    rows = planted(["method", "delta"], *sides)
    halved = rows[rows["delta"].fillna(0).isin([0, shorter])].assign(steps=50, length=0.5, value=0.5)
    claims = claims_from("Figure 4", pd.concat([rows, halved]))
    assert list(claims["by_length"].str.count(" at ")) == [n_lengths] * 2
    assert list(claims["effect"]) == pytest.approx([0.2, 0.7])


def test_figure_11s_best_rival_removes_outliers_and_is_not_our_control():
    sides = [("K-Means", "all", 0.1), ("Random subset", "all", 0.3), ("LOF", "inliers", 0.15), ("LOF", "outliers", 0.2)]
    rows = planted(["points", "kept"], *sides).assign(method="A-SAE")
    assert list(claims_from("Figure 11", rows).loc["kmeans", ["here_own", "here_rival"]]) == [0.1, 0.15]
