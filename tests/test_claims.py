"""The rules that turn result tables into verdicts, on planted tables and on the published ones."""

import math
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from conftest import ROOT
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from asae.figures.summaries import run_on
from asae.report import experiments, paper
from asae.report.claims import AUDIT, CLAIMS, HEADLINES, OUR_RECIPE, Claim
from asae.report.judging import judge, judge_all
from asae.report.page import reasons
from asae.scores import verdicts
from asae.scores.measures import MEASURES, OF_PAIRS
from asae.scores.verdicts import Interval, difference, ratio, reading
from asae.study.methods import AUTHORS_A, AUTHORS_RA, AUTHORS_TOPK, BY_AUTHORS, PAPER_TWIN, PRIMED
from asae.study.paths import Study

SIZES = {"backbone": "dinov2-small", "n_components": 2000, "top_k": 200, "max_steps": 100, "batch_size": 10}
RECORDS = [claim for group in CLAIMS for claim in group.claims]


def measured(metric, protocol="shared", paired_by="", **sides):
    return pd.DataFrame(
        SIZES
        | dict.fromkeys(("role", "name", "method"), side)
        | {"metric": metric, "sample": sample, "value": value}
        | {"protocol": protocol, "scope": "", "paired_by": paired_by, "printed": np.nan}
        for side, values in sides.items()
        for sample, value in enumerate(values)
    )


def convergence(r2=0.0, stability=0.0):
    return pd.DataFrame(
        SIZES
        | {"protocol": "shared", "method": method, "metric": metric, "length": length, "max_steps": 100 * length}
        | {"value": 0.5 + change * length}
        for method in "ab"
        for metric, change in (("r2", r2), ("stability", stability))
        for length in (1, 2)
    )


@pytest.fixture(scope="module")
def caltech():
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(ROOT)
        return Study("caltech")


@pytest.fixture(scope="module")
def published(caltech):
    return judge_all(caltech).set_index(["key", "backbone"]).sort_index()


def test_the_unpaired_interval_is_welchs_and_ignores_the_runs_numbers():
    first, second = np.array([1.0, 2, 4]), np.array([0.0, 0.5, 0.6, 3])
    shares = np.array([side.var(ddof=1) / len(side) for side in (first, second)])
    freedom = shares.sum() ** 2 / (shares**2 / [2, 3]).sum()
    gap, reach = first.mean() - second.mean(), stats.t.ppf(0.975, freedom) * math.sqrt(shares.sum())
    assert difference(first, second) == pytest.approx((gap, gap - reach, gap + reach, 3))
    assert difference(first[::-1], second) == pytest.approx(difference(first, second))
    assert ratio(np.exp(first), np.exp(second))[:3] == pytest.approx(np.exp([gap, gap - reach, gap + reach]))


def test_intervals_of_values_that_do_not_vary_or_are_too_few():
    assert difference([2, 2], [1, 1]) == (1, 1, 1, 2)
    assert difference([2], [1, 3]) == (0, -math.inf, math.inf, 1)
    assert ratio([0, 0], [1, 2]).n_units == difference([], [1, 2]).n_units == 0


@pytest.mark.parametrize(
    ("low", "high", "of_a_lead", "of_a_level"),
    [
        (0.11, 0.18, verdicts.AS_CLAIMED, verdicts.AS_CLAIMED),
        (0.05, 0.12, verdicts.PERHAPS_SMALLER, verdicts.UNCLEAR),
        (0.035, 0.082, verdicts.SMALLER, verdicts.NOT_SEEN),
        (-0.01, 0.05, verdicts.NOT_SEEN, verdicts.NOT_SEEN),
        (-0.3, -0.2, verdicts.NOT_SEEN, verdicts.NOT_SEEN),
        (-0.06, 0.13, verdicts.UNCLEAR, verdicts.UNCLEAR),
    ],
)
def test_a_small_lead_is_told_from_an_absent_one(low, high, of_a_lead, of_a_level):
    assert reading(Interval(0, low, high, 3), 0.1, above=True, no_effect=0) == of_a_lead
    assert reading(Interval(0, low, high, 3), 0.1, above=True) == of_a_level


@given(*[st.lists(st.integers(1, 999).map(lambda n: n / 1000), min_size=3, max_size=3)] * 2)
def test_a_claim_reads_the_same_from_the_rivals_side(a, b):
    rows = measured("stability", a=a, b=b)
    higher = judge(Claim("", "", "stability", "a", "higher", "b"), rows, convergence())
    lower = judge(Claim("", "", "stability", "b", "lower", "a"), rows, convergence())
    assert higher["verdict"] == lower["verdict"]


def test_runs_are_paired_only_by_data_that_they_share():
    claim, sides = Claim("", "", "stability", "a", "higher", "b"), {"a": [0.5, 0.7, 0.9], "b": [0.3, 0.501, 0.699]}
    assert judge(claim, measured("stability", **sides), convergence())["verdict"] == verdicts.INCONCLUSIVE
    halves = measured("stability", "disjoint", "division of the images", **sides)
    assert judge(claim, halves, convergence())["verdict"] == verdicts.HOLDS


@pytest.mark.parametrize(
    ("metric", "moving", "verdict"),
    [
        ("stability", {"stability": 0.03}, verdicts.NOT_TESTED),
        ("code_correlation", {"stability": 0.03}, verdicts.NOT_TESTED),
        ("stability", {"r2": 0.03}, verdicts.NOT_TESTED),
        ("stability", {"r2": 0.004, "stability": 0.01}, verdicts.HOLDS),
        ("r2", {"stability": 0.03}, verdicts.HOLDS),
        ("class_ap", {"r2": 0.006}, verdicts.NOT_TESTED),
    ],
)
def test_a_measure_is_gated_on_its_own_convergence(metric, moving, verdict):
    rows = measured(metric, a=[0.9, 0.901, 0.902], b=[0.5, 0.501, 0.502])
    found = judge(Claim("", "", metric, "a", "higher", "b"), rows, convergence(**moving))
    assert (found["verdict"], found["seen"]) == (verdict, verdicts.AS_CLAIMED)


@pytest.mark.parametrize(("a", "fair"), [(0.9, verdicts.HOLDS), (0.5, verdicts.FAILS)])
@pytest.mark.parametrize(
    ("check", "change", "reason"),
    [
        (paper.table1_size, {"top_k": 32}, "2,000 atoms and 32 active"),
        (paper.overcomplete, {"n_components": 256}, "256 atoms for the 384 features"),
        (paper.every_class, {"classes_present": 125}, "125 of the classifier's"),
        (paper.findable_objects, {"ceiling": 0.9}, "only 0.900"),
    ],
)
def test_another_setting_gives_no_verdict_either_way_and_keeps_what_we_saw(a, fair, check, change, reason):
    rows = measured("r2", a=[a, a + 0.001], b=[0.5, 0.501]).assign(classes_present=1000, ceiling=0.99)
    claim = Claim("", "", "r2", "a", "higher", "b")
    same, other = (judge(claim, table, convergence(), [check]) for table in (rows, rows.assign(**change)))
    assert (same["verdict"], other["verdict"]) == (fair, verdicts.NOT_TESTED)
    assert (same["seen"], same["ours"]) == (other["seen"], other["ours"])
    assert reason in other["why"]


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
    assert paper.network(name).family == family


def test_only_the_measure_sets_a_margin(caltech, published):
    # The published Table 2 has no archetypal row under our trainer, so that one claim gets planted rows.
    planted = table2_verdicts(caltech, {"RA-SAE (δ = 1)": 0.3, PAPER_TWIN: 0.2}).set_index("backbone", append=True)
    assert list(planted.index.unique("key")) == ["constraint_plausible"]
    published = pd.concat([published, planted]).sort_index()
    assert len({claim.key for claim in RECORDS}) == len(RECORDS)
    assert HEADLINES.keys() <= {claim.key for claim in RECORDS} == set(published.index.unique("key"))
    for claim in RECORDS:
        if claim.rival:
            measure = MEASURES[claim.measure]
            bounds = [float(rule.split()[-1]) - measure.by_ratio for rule in published.loc[claim.key, "rule"]]
            assert np.abs(bounds) == pytest.approx(measure.margin), claim.key


def test_the_list_of_measures_of_pairs_fits_the_tables(caltech):
    rows = caltech.result("audit").query("protocol == 'disjoint' and method == 'TopK'")
    counts = rows["metric"].value_counts()
    assert set(counts.index[counts == 3]) == set(OF_PAIRS) - {"max_cosine", "signed_stability"}
    assert run_on("caltech", rows).endswith("3 runs.")


def test_published_claims_compare_what_their_rules_say(published):
    assert published.loc[("semi_stable", "dinov2-small"), "ours"] == "0.573 (0.563 to 0.582)"
    assert "K-Means − Random subset" in published.loc[("kmeans_control", "dinov2-small"), "rule"]
    # Table 2 at 1,000 atoms: the paper's own row for each backbone, and its formula, without which A-SAE trails.
    plausible = published.loc["tight_plausible"]
    assert list(plausible["paper"]) == ["0.5985 against 0.2484", "0.2459 against 0.1589"]
    assert plausible.loc["resnet50.a1_in1k", "ours"].startswith("0.025")
    assert published.loc[("tight_finds", "resnet50.a1_in1k"), "paper"] == "0.9631 against 0.837"


def test_reconstruction_is_compared_at_the_measured_sparsity():
    """Both methods lie on one curve, but the second uses half as many codes again as it was asked to."""
    rows = pd.DataFrame(
        SIZES | {"method": method, "protocol": "shared", "top_k": k, "sample": 0, "metric": metric, "value": value}
        for method, excess in (("TopK", 1), ("Semi-NMF", 1.5))
        for k in (4, 8, 16)
        for metric, value in (("l0", excess * k), ("r2", 0.1 * math.log(excess * k)))
    )
    study = type("Results", (), {"result": lambda *_: rows})()
    assert list(experiments.at_equal_sparsity(study)["value"]) == pytest.approx([0.1 * np.log([6, 8, 16]).mean()] * 2)


def table1_verdicts(caltech, stabilities, halved):
    """Table 1's claims, from planted stabilities. `halved` is what half the steps take off each."""
    rows = pd.DataFrame(
        SIZES
        | {"method": method, "protocol": protocol, "max_steps": steps, "metric": metric, "sample": sample}
        | {"value": value + sample / 1000}
        for method, stability in stabilities.items()
        for protocol, steps, less in (("shared", 100, 0), ("halved", 50, halved))
        for metric, value in (("r2", 0.9), ("stability", stability - less))
        for sample in range(3)
    )
    # Smaller dictionaries have converged, even in longer fits.
    smaller = pd.concat(convergence().assign(method=method, n_components=512) for method in stabilities)
    tables = {"table1": rows, "convergence": smaller}
    study = type("Results", (), {"result": lambda _, name: tables[name], "paper": caltech.paper})()
    return judge_all(study, [group for group in CLAIMS if group.source == "Table 1"]).set_index("key")


def test_table_1_is_judged_on_the_authors_recipe_where_it_has_both_models(caltech):
    ours, theirs = {"TopK": 0.5, "RA-SAE": 0.5}, {AUTHORS_TOPK: 0.4, AUTHORS_RA: 0.9}
    stable = table1_verdicts(caltech, ours | theirs, 0).loc["stable"]
    assert list(stable[["verdict", "means", "paper"]]) == [verdicts.HOLDS, "0.901 against 0.401", "0.927 against 0.542"]
    stable = table1_verdicts(caltech, ours | {AUTHORS_RA: 0.9}, 0).loc["stable"]
    assert list(stable[["obstacles", "means"]]) == ["other trainer", "0.501 against 0.501"]


def test_table_1_must_have_converged_at_its_own_size(caltech):
    claims = table1_verdicts(caltech, {AUTHORS_TOPK: 0.4, AUTHORS_RA: 0.9}, 0.05)
    assert "twice the steps move its stability by 0.050" in claims.loc["stable", "why"]
    assert claims.loc["r2", "verdict"] == verdicts.HOLDS


def test_a_check_of_a_larger_dictionary_says_nothing_of_a_smaller_one():
    rows = measured("r2", a=[0.9, 0.901], b=[0.5, 0.501]).assign(n_components=512)
    checks = pd.concat([convergence(r2=0.03), convergence().assign(n_components=256)])
    assert judge(Claim("", "", "r2", "a", "higher", "b"), rows, checks)["verdict"] == verdicts.HOLDS


def joined(caltech, **added):
    """The published tables without the authors' recipe, and with these rows."""

    def result(name):
        rows = caltech.result(name)
        rows = rows[~rows.map(lambda cell: "authors' recipe" in str(cell)).any(axis=1)]
        return pd.concat([rows, added[name](rows)], ignore_index=True) if name in added else rows

    return SimpleNamespace(result=result, paper=caltech.paper, params=caltech.params)


def with_rows(caltech, source, **added):
    """That source's claims, once these rows have joined the published tables."""
    groups = [group for group in CLAIMS if group.source in source]
    return judge_all(joined(caltech, **added), groups).groupby("key").first()


def by_the_authors(column="value", **values):
    """Our trainer's rows of these methods, under the authors' name and with one planted value."""

    def rows_of(table):
        own = table[table["method"].isin(values)]
        names = own["method"].str.replace(r"( \(δ.*)?$", lambda delta: BY_AUTHORS + delta[0], n=1, regex=True)
        return own.assign(method=names, **{column: own["method"].map(values)})

    return rows_of


def sweep_verdicts(backbone, codes_used=200, r2_by_delta=((0, 0.5), (4, 0.9), (10, 0.9))):
    """The claims on Figures 2 and 3, from planted values. Only our trainer's methods have a check of convergence."""
    ours = {"TopK": 0.5, "RA-SAE": 0.5, "Semi-NMF": 0.4, "Convex-NMF": 0.3}
    rows = pd.DataFrame(
        SIZES
        | {"backbone": backbone, "method": method, "protocol": protocol, "metric": metric, "sample": 0}
        | {"value": (codes_used if method == AUTHORS_RA else 200) if metric == "l0" else value}
        for method, value in (ours | {AUTHORS_TOPK: 0.2, AUTHORS_RA: 0.9}).items()
        for protocol in ("shared", "independent")
        for metric in ("r2", "l0", "stability")
    )
    checks = pd.concat(convergence().assign(backbone=backbone, method=method) for method in ours)
    relaxed = planted_r2(["method", "delta"], *((AUTHORS_RA, *point) for point in r2_by_delta))(None)
    study = SimpleNamespace(result={"sparsity": rows, "delta": relaxed, "convergence": checks, "table1": rows[:0]}.get)
    swept = (experiments.over_sparsities, experiments.at_equal_sparsity)
    return judge_all(study, [group for group in CLAIMS if group.experiment in swept]).set_index("key")


def test_figure_3_is_judged_on_the_authors_recipe():
    claims = sweep_verdicts("dinov2-small")
    assert list(claims.loc[["swept_stable", "reseeded"], "means"]) == ["0.900 against 0.200"] * 2
    assert "other trainer" not in claims.loc["swept_stable", "obstacles"]
    assert "(authors' recipe) has no check" in claims.loc["swept_stable", "why"]


@pytest.mark.parametrize(("codes_used", "is_held_back"), [(200, False), (185, False), (110, True)])
def test_figure_3s_r2_is_no_test_of_an_ra_sae_that_leaves_codes_unused(codes_used, is_held_back):
    claims = sweep_verdicts("dinov2-small", codes_used)
    assert list(claims.index[claims["obstacles"].str.contains("small δ")]) == ["swept_r2"] * is_held_back
    assert ("as few as 55%" in claims.loc["swept_r2", "why"]) == is_held_back


@pytest.mark.parametrize(
    ("r2_by_delta", "is_held_back"),
    [
        ({0: 0.5, 4: 0.8, 10: 0.9}, True),
        ({0: 0.7, 8: 0.9}, True),
        ({0: 0.5, 4: 0.8, 10: 0.803}, False),
        ({0: 0.9, 4: 0.8, 10: 0.7}, False),
        ({0: 0.5, 1: 0.9}, False),
        ({}, False),
    ],
)
def test_figure_3s_r2_is_no_test_while_a_larger_delta_gains_r2(r2_by_delta, is_held_back):
    claims = sweep_verdicts("dinov2-small", r2_by_delta=r2_by_delta.items())
    assert list(claims.index[claims["obstacles"].str.contains("small δ")]) == ["swept_r2"] * is_held_back
    assert ("R² by 0.100 in Figure 4" in claims.loc["swept_r2", "why"]) == is_held_back


@pytest.mark.parametrize(("backbone", "is_foreign"), [("vit-base-patch16-224", False), ("resnet50.a1_in1k", True)])
def test_figures_2_and_3_are_no_test_on_a_backbone_that_they_lack_in_the_paper(backbone, is_foreign):
    claims = sweep_verdicts(backbone).query("source in ('Figure 2', 'Figure 3')")
    assert list(claims["obstacles"].str.contains("other backbone")) == [is_foreign] * 4


def planted_r2(columns, *rows):
    """Takes the place of a published table. Each row has these columns, and then its R²."""
    table = pd.DataFrame(rows, columns=[*columns, "value"]).assign(**SIZES, protocol="shared", metric="r2", sample=0)
    return lambda _: table


def test_figure_4_keeps_the_recipes_apart(caltech):
    rows = planted_r2(
        ["method", "solver", "delta"],
        *(("TopK", "free", None, 0.5), ("RA-SAE", "dense", 0, 0.4), ("RA-SAE", "dense", 4, 0.6)),
        *((AUTHORS_TOPK, "free", None, 0.2), (AUTHORS_RA, "dense", 0, 0.7), (AUTHORS_RA, "dense", 4, 0.9)),
    )
    claims = with_rows(caltech, ["Figure 4"], delta=rows)
    assert list(claims.loc[["relaxed_r2", "relaxed_level"], "means"]) == ["0.900 against 0.700", "0.900 against 0.200"]
    assert f"{AUTHORS_A} at δ = 0" in claims.loc["relaxed_r2", "rule"]


@pytest.mark.parametrize(("checked", "is_settled"), [("", False), (" (δ = 4)", False), (" (δ = 10)", True)])
def test_figure_4_needs_a_check_of_convergence_at_its_largest_delta(checked, is_settled):
    deltas = ((AUTHORS_RA, "dense", delta, 0.5) for delta in (0, 4, 10))
    rows = planted_r2(["method", "solver", "delta"], (AUTHORS_TOPK, "free", None, 0.5), *deltas)(None)
    checks = pd.concat(convergence().assign(method=name) for name in (AUTHORS_TOPK, AUTHORS_A, AUTHORS_RA + checked))
    study = SimpleNamespace(result={"delta": rows, "convergence": checks, "table1": rows[:0]}.get)
    claims = judge_all(study, [group for group in CLAIMS if group.source == "Figure 4"])
    assert list(claims["obstacles"].str.contains("not converged")) == [not is_settled] * 2


def test_figure_11s_best_rival_is_of_the_same_recipe_and_removes_outliers(caltech):
    rows = planted_r2(
        ["method", "points", "kept"],
        *(("A-SAE", "K-Means", "all", 0.5), ("A-SAE", "Random subset", "all", 0.9), ("A-SAE", "LOF", "inliers", 0.8)),
        *((AUTHORS_A, "K-Means", "all", 0.1), (AUTHORS_A, "Random subset", "all", 0.3)),
        *((AUTHORS_A, "LOF", "inliers", 0.15), (AUTHORS_A, "LOF", "outliers", 0.2)),
    )
    claims = with_rows(caltech, ["Figure 11", AUDIT], distillation=rows)
    assert list(claims.loc["kmeans", ["rival", "means"]]) == ["LOF, inliers", "0.100 against 0.150"]
    assert list(claims.loc["kmeans_control", ["rival", "means"]]) == ["Random subset", "0.100 against 0.300"]


def table2_verdicts(caltech, plausibilities, **halved):
    """Table 2's claims, from planted values. `halved` is what half the steps take off each measure of A-SAE."""
    planted = [
        (method, metric, sample, value + sample / 1000)
        for method, plausibility in plausibilities.items()
        for metric, value in (("plausibility", plausibility), ("r2", 0.5))
        for sample in range(3)
    ]
    planted += [
        (method, f"halved_{metric}", 0, value - halved[metric] * method.startswith("A-SAE"))
        for method, metric, sample, value in planted
        if sample == 0 and halved
    ]
    rows = pd.DataFrame(planted, columns=["method", "metric", "sample", "value"])
    rows = rows.assign(**SIZES | {"backbone": "vit-base-patch16-224", "classes_present": 1000})
    tables = {"plausibility": rows}
    study = SimpleNamespace(result=lambda name: tables.get(name, caltech.result(name)), paper=caltech.paper)
    return judge_all(study, [group for group in CLAIMS if group.experiment is experiments.plausibility]).set_index(
        "key"
    )


THEIR_TABLE2 = {AUTHORS_TOPK: 0.1, f"{AUTHORS_A} (δ = 0)": 0.6, f"{AUTHORS_RA} (δ = 1)": 0.1}


def test_table_2s_claims_have_the_authors_recipe_and_ours_keep_our_topk(caltech):
    claims = table2_verdicts(caltech, THEIR_TABLE2 | {"TopK": 0.3, "A-SAE (δ = 0)": 0.2, PRIMED: 0.4})
    assert list(claims.loc["tight_plausible", ["means", "paper"]]) == ["0.601 against 0.101", "0.282 against 0.1984"]
    assert claims.loc["ours_plausible", "means"] == "0.401 against 0.301"
    assert "has no check" in claims.loc["tight_plausible", "why"]


@pytest.mark.parametrize(
    ("plausibility", "r2", "why"), [(0.009, 0.004, ""), (-0.011, 0, "plausibility by 0.011"), (0, 0.006, "R² by 0.006")]
)
def test_table_2_must_have_converged_in_both_of_its_measures(caltech, plausibility, r2, why):
    claims = table2_verdicts(caltech, THEIR_TABLE2, plausibility=plausibility, r2=r2)
    assert claims.loc["tight_plausible", "verdict"] == (verdicts.NOT_TESTED if why else verdicts.HOLDS)
    assert claims.loc["tight_plausible", "why"].endswith(why)
    assert claims.loc["plausible", "verdict"] == verdicts.FAILS


@pytest.mark.parametrize(("longer", "why"), [(None, "no check"), (0.83, "by 0.030"), (0.81, "")])
def test_table_3_has_the_authors_baselines_and_their_own_check_of_convergence(caltech, longer, why):
    def searched(_):
        means = {"The authors' recipe": 0.8, "The authors' recipe, four times the steps": longer}
        return pd.DataFrame({"variation": means.keys(), "method": "TopK", "paper_rule": means.values()}).dropna()

    sources, theirs = ["Table 3", OUR_RECIPE], by_the_authors("paper_rule", **{"TopK": 0.1, "A-SAE": 0.99})
    claims = with_rows(caltech, sources, identifiability=theirs, identifiability_search=searched)
    found = claims.loc["tight_finds"]
    assert found["rival"] in ("K-Means", "PCA", "SVD", "ICA", "Sparse PCA", "Semi-NMF", "Convex-NMF")
    assert why in found["why"]
    assert found["verdict"] == (verdicts.NOT_TESTED if why else verdicts.HOLDS)
    assert PRIMED in claims.loc["ours_finds", "rule"]
    assert claims.loc["ours_finds"].equals(with_rows(caltech, sources).loc["ours_finds"])


@pytest.mark.parametrize(
    ("accuracy", "method", "longer", "verdict"),
    [
        (0.5, "A-SAE", 0.81, verdicts.NOT_REPRODUCED),
        (0.5, "A-SAE", 0.77, verdicts.NOT_REPRODUCED),
        (0.5, "TopK", 0.83, verdicts.NOT_REPRODUCED),
        (0.5, "A-SAE", 0.83, verdicts.NOT_TESTED),
        (0.5, "TopK", 0.77, verdicts.NOT_TESTED),
        (0.5, "A-SAE", None, verdicts.NOT_TESTED),
        (0.99, "A-SAE", 0.77, verdicts.NOT_TESTED),
    ],
)
def test_an_absent_lead_in_table_3_is_not_reproduced_unless_longer_fits_help(
    caltech, accuracy, method, longer, verdict
):
    def searched(_):
        means = {"The authors' recipe": 0.8, "The authors' recipe, four times the steps": longer}
        return pd.DataFrame({"variation": means.keys(), "method": method, "paper_rule": means.values()}).dropna()

    theirs = by_the_authors("paper_rule", **{"TopK": 0.1, "A-SAE": accuracy})
    claims = with_rows(caltech, "Table 3", identifiability=theirs, identifiability_search=searched)
    assert claims.loc["tight_finds", "verdict"] == verdict


def test_each_reason_names_its_backbones_and_its_experiment_if_there_are_several():
    claims = pd.DataFrame(
        [
            ("Figure 2", "vit-base-patch16-224", "not converged", "it moves by 0.006"),
            ("Figure 2", "my_net", "other backbone; not converged", "the paper lacks it; it moves by 0.011"),
            ("Figure 2", "dinov2-base", "", ""),
            ("Figure 2", "siglip-base-patch16-224", "not converged", "it moves by 0.006"),
            ("Figure 2", "vit-base-patch16-224", "not converged", "it moves by 0.006"),
            ("Table 2", "vit-base-patch16-224", "not converged", "it moves by 0.006"),
        ],
        columns=["source", "backbone", "obstacles", "why"],
    )
    assert reasons(claims[:5]).splitlines() == [
        "- *not converged*",
        "  - On ViT-B and SigLIP: it moves by 0.006.",
        "  - On my\\_net: it moves by 0.011.",
        "- *other backbone*",
        "  - On my\\_net: the paper lacks it.",
    ]
    assert reasons(claims.iloc[[0, 5]]).splitlines() == [
        "- *not converged*",
        "  - Figure 2, on ViT-B: it moves by 0.006.",
        "  - Table 2, on ViT-B: it moves by 0.006.",
    ]
    assert reasons(claims.iloc[[2]]) == ""
