"""Methods that a profile adds."""

import sys

import numpy as np
import pandas as pd
import pytest
import torch
from conftest import add_example_method
from sklearn.decomposition import PCA
from sklearn.metrics import r2_score

import asae
from asae.activations.tokens import ArrayTokens, Standardised
from asae.dictionaries.foreign import Foreign, StandardisedRows
from asae.errors import InputError
from asae.scores.identifiability import benchmark
from asae.study.contests import small_dictionary
from asae.study.lab import Lab
from asae.study.methods import PRIMED, PROBE
from asae.study.paths import ONLY, ONLY_BACKBONE, Study
from asae.study.stages import write_inputs


@pytest.fixture(autouse=True)
def fresh_imports(monkeypatch):
    monkeypatch.setattr(sys, "path", list(sys.path))
    yield
    sys.modules.pop("mine", None)


def with_methods(study, methods, **changes):
    profile = study / "profiles/smoke.yaml"
    profile.write_text(f"{profile.read_text()}methods: {methods}\n")
    return Lab(None, changes)


def standardised(lab, side):
    train, raw = (np.vstack(list(part(lab.lead).chunks())) for part in (lab.train, side))
    return (raw - train.mean(axis=0)) / train.std(axis=0)


@pytest.mark.parametrize("workers", [1, 2])
def test_the_example_is_scored_as_it_would_score_itself(lab, study, workers):
    add_example_method(study)
    lab = Lab(None, {"compute.workers": workers})
    table = lab.measure([lab.series(lab.lead, "Tied")], each="audit", pairs="audit").set_index(["metric", "sample"])
    kind, X = sys.modules["mine"].TiedSAE, standardised(lab, lab.held_out)
    runs = [kind(32, 4, 20, 128, 0.003, seed).fit(standardised(lab, lab.train)) for seed in (0, 1)]
    expected = r2_score(X, runs[0].transform(X) @ runs[0].components_, multioutput="variance_weighted")
    assert table.loc[("r2", 0), "value"] == pytest.approx(expected, abs=1e-3)
    stability = asae.metrics.stability(*(run.components_ for run in runs))
    assert table.loc[("stability", 0), "value"] == pytest.approx(stability, abs=1e-3)


def test_a_library_class_with_signed_codes_and_its_own_inverse(lab, study):
    lab = with_methods(
        study, "{Whitened: {estimator: sklearn.decomposition.PCA, parameters: {n_components: 5, whiten: true}}}"
    )
    table = lab.measure([lab.series(lab.lead, "Whitened", n_runs=1)], each=lab.held_out_fit).set_index("metric")
    pca, X = PCA(5).fit(standardised(lab, lab.train)), standardised(lab, lab.held_out)
    expected = r2_score(X, pca.inverse_transform(pca.transform(X)), multioutput="variance_weighted")
    assert list(table.loc[["r2", "l0"], "value"]) == pytest.approx([expected, 5], abs=1e-3)
    assert set(table["n_components"]) == {5}
    assert not lab.follows("Whitened", "max_steps")
    with pytest.raises(InputError, match="only that study"):
        asae.load(next(lab.cache.glob("fits/*")))


def test_signed_codes_are_searched_on_both_sides_in_the_benchmark():
    present = np.random.default_rng(0).random((200, 1)) < 0.3
    for sign in (1, -1):
        X = sign * np.hstack([present, present]) + 0.01 * np.random.default_rng(1).standard_normal((200, 2))
        [row] = benchmark([Foreign("sklearn.decomposition.PCA", n_components=1)], (X, present), (X, present))
        assert row["paper_rule"] == 1


def test_a_methods_own_settings_win(lab, study):
    lab = with_methods(study, "{Wide: {estimator: asae.SAE, parameters: {activation: batchtopk, top_k: 14}}}")
    grid = [lab.series(lab.lead, "Wide", top_k=top_k, n_runs=1) for top_k in (2, 4)]
    table = lab.measure(grid, each=lambda model, _: {"active": model.top_k_})
    assert table[["top_k", "n_components", "value"]].to_numpy().tolist() == [[14, 32, 14]]
    small = small_dictionary(lab, "Wide", 12)
    assert (small.n_components, small.top_k, small.activation) == (12, 12, "batchtopk")


def test_an_experiment_may_have_more_runs_than_the_centroids_stage(lab):
    runs = lab.models(lab.series(lab.lead, "RA-SAE", n_runs=3))
    assert [run.random_state for run in runs] == [0, 1, 2]
    assert len({run.centroids_.tobytes() for run in runs}) == 3


def test_a_changed_module_is_fitted_again(lab, study):
    add_example_method(study)
    before = Lab().series(lab.lead, "Tied").fits
    (study / "notes.txt").write_text("nothing that runs")
    assert Lab().series(lab.lead, "Tied").fits == before
    (study / "helper.py").write_text("SCALE = 2")
    assert Lab().series(lab.lead, "Tied").fits != before


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("class TiedSAE", "class Other", "no attribute 'TiedSAE'"),
        ("import torch", "import torch, absent", "No module named 'absent'"),
        ("def transform", "def encode_all", "no attribute 'transform'"),
        ("self.components_ = ", "self.atoms_ = ", "components_ is missing"),
        ("atoms.detach().numpy()", "atoms.detach().numpy().T", r"components_ has shape \(64, 8\)"),
        (
            "torch.tensor(self.components_)).numpy()",
            "torch.tensor(self.components_))[:, 1:]",
            r"transform\(X\) has shape",
        ),
        ("atoms.detach().numpy()", "atoms.detach().numpy() * np.nan", "NaN"),
        ("rate=0.01", "pace=0.01", "unexpected keyword argument 'rate'"),
        ("random_state=0):", "**settings):", "must name .*random_state"),
        ("        return self\n", "        self.hook = lambda: 0\n", "pickle"),
    ],
)
def test_a_class_that_breaks_the_contract_is_refused_by_the_first_stage(study, old, new, message):
    add_example_method(study)
    (study / "mine.py").write_text((study / "mine.py").read_text().replace(old, new))
    with pytest.raises(InputError, match=rf"methods.Tied \(mine.TiedSAE\).*{message}"):
        write_inputs(Study())


@pytest.mark.parametrize(
    ("methods", "message"),
    [
        ("{TopK: {estimator: asae.SAE}}", "methods.TopK: the tables already use that name"),
        ("{'=x': {estimator: asae.SAE}}", "begins with a letter"),
        ("{A: {estimator: SAE}}", "methods.A.estimator"),
        ("{A: {estimator: asae.SAE, params: {}}}", "methods.A.params is an unknown key"),
        ("{A: {estimator: asae.SAE, parameters: {activation: top}}}", "methods.A.*activation"),
        ("{A: {estimator: asae.SAE, parameters: {top_k: 64}}}", "top_k=64 is more than the 16 atoms"),
        ("{A: {estimator: asae.SAE, parameters: {random_state: 0}}}", "fix random_state"),
    ],
)
def test_a_wrong_entry_is_refused_by_name(study, methods, message):
    with pytest.raises(InputError, match=message):
        write_inputs(with_methods(study, methods))


def test_rows_read_as_the_array_does():
    raw = np.random.default_rng(0).standard_normal((9, 4)) * 3 + 1
    rows = StandardisedRows(Standardised(ArrayTokens(raw), torch.device("cpu")))
    array = (raw - raw.mean(0)) / raw.std(0)
    for key in (3, -1, slice(2, None, 3), [8, 0, 0], np.arange(9) > 6, (slice(None), 1), ([1, 2], slice(1, 3)), []):
        np.testing.assert_allclose(rows[key], array[key], atol=1e-5)
    np.testing.assert_allclose(np.asarray(rows), array, atol=1e-5)
    with pytest.raises(IndexError):
        rows[9]


@pytest.mark.parametrize(
    ("method", "expected"),
    [("Mine", ["TopK", PRIMED, "Mine", PROBE]), ("TopK", ["TopK", PRIMED, PROBE])],
)
def test_one_methods_rows_join_the_others(study, monkeypatch, method, expected):
    earlier = pd.DataFrame(
        [(b, m, 0.5) for b in "za" for m in ("TopK", PRIMED, PROBE)], columns=["backbone", "method", "value"]
    )
    Study().save_result("table", earlier)
    monkeypatch.setenv(ONLY, method)
    assert Study().save_result("table", earlier[:0]).equals(earlier)
    Study().save_result("table", pd.DataFrame({"backbone": ["a", "z"], "method": method, "value": 1.0}))
    rows = [[b, m, 1 if m == method else 0.5] for b in "za" for m in expected]
    assert Study().result("table").to_numpy().tolist() == rows


@pytest.mark.parametrize(("backbone", "changed"), [("z", [1, 0.5, 0.5, 0.5]), ("new", [0.5, 0.5, 0.5, 0.5, 1])])
def test_one_backbones_rows_leave_that_methods_others(study, monkeypatch, backbone, changed):
    earlier = pd.DataFrame({"backbone": list("zzaa"), "method": ["TopK", PRIMED] * 2, "value": 0.5})
    Study().save_result("table", earlier)
    monkeypatch.setenv(ONLY_BACKBONE, backbone)
    joined = Study().save_result("table", pd.DataFrame({"backbone": [backbone], "method": "TopK", "value": 1.0}))
    assert list(joined["value"]) == changed
    assert list(joined["backbone"].unique()) == list(dict.fromkeys(["z", "a", backbone]))


def test_the_first_backbones_rows_join_a_table_that_names_no_backbone(study, monkeypatch):
    Study().save_result("table", pd.DataFrame({"method": ["TopK", PRIMED], "value": 0.5}))
    monkeypatch.setenv(ONLY_BACKBONE, Study().lead)
    joined = Study().save_result("table", pd.DataFrame({"method": ["TopK"], "value": 1.0}))
    assert joined.to_dict("list") == {"method": ["TopK", PRIMED], "value": [1.0, 0.5]}
