"""Methods that a profile adds."""

import sys

import numpy as np
import pytest
import torch
from conftest import add_example_method, measured, row_of
from sklearn.decomposition import PCA
from sklearn.metrics import r2_score

import asae
from asae.activations.tokens import ArrayTokens, Standardised
from asae.dictionaries.foreign import Foreign, StandardisedRows
from asae.errors import InputError
from asae.scores.identifiability import benchmark
from asae.study import Lab, Study
from asae.study.stamp import write_stamp


@pytest.fixture(autouse=True)
def fresh_imports(monkeypatch):
    monkeypatch.setattr(sys, "path", list(sys.path))
    yield
    sys.modules.pop("mine", None)


def with_methods(study, methods):
    profile = study / "profiles/smoke.yaml"
    profile.write_text(f"{profile.read_text()}methods: {methods}\n")
    return Study()


def sides(lab):
    """Standardised training and held-out tokens, and the scale."""
    train, held_out = (np.vstack(list(side(lab.study.lead).chunks())) for side in (lab.train, lab.held_out))
    return *((raw - train.mean(axis=0)) / train.std(axis=0) for raw in (train, held_out)), train.std(axis=0)


@pytest.mark.parametrize("workers", [1, 2])
def test_the_example_is_scored_as_it_would_score_itself(lab, study, workers):
    add_example_method(study)
    lab = Lab(Study(None, {"compute.workers": workers}))
    table = measured(lab, row_of(lab, "Tied")).set_index(["metric", "sample"])
    kind, (train, X, scale) = sys.modules["mine"].TiedSAE, sides(lab)
    runs = [kind(32, 4, 20, 128, 0.003, seed).fit(train) for seed in (0, 1)]
    expected = r2_score(X * scale, runs[0].transform(X) @ runs[0].components_ * scale, multioutput="variance_weighted")
    assert table.loc[("r2", 0), "value"] == pytest.approx(expected, abs=1e-3)
    stability = asae.metrics.stability(*(run.components_ for run in runs))
    assert table.loc[("stability", 0), "value"] == pytest.approx(stability, abs=1e-3)


def test_a_library_class_with_signed_codes_and_its_own_inverse(lab, study, tmp_path):
    entry = "{Whitened: {estimator: sklearn.decomposition.PCA, parameters: {n_components: 5, whiten: true}}}"
    lab = Lab(with_methods(study, entry))
    table, (train, X, scale) = measured(lab, row := row_of(lab, "Whitened", runs=1)).set_index("metric"), sides(lab)
    pca = PCA(5).fit(train)
    expected = r2_score(X * scale, pca.inverse_transform(pca.transform(X)) * scale, multioutput="variance_weighted")
    assert list(table.loc[["r2", "l0"], "value"]) == pytest.approx([expected, 5], abs=1e-3)
    assert set(table["n_components"]) == {5}
    lab.estimator(row, 0).fit(train).save(tmp_path / "model")
    with pytest.raises(InputError, match="only that study"):
        asae.load(tmp_path / "model")


def test_signed_codes_are_searched_on_both_sides_in_the_benchmark():
    present = np.random.default_rng(0).random((200, 1)) < 0.3
    for sign in (1, -1):
        X = sign * np.hstack([present, present]) + 0.01 * np.random.default_rng(1).standard_normal((200, 2))
        [row] = benchmark([Foreign("sklearn.decomposition.PCA", n_components=1)], (X, present), (X, present))
        assert row["accuracy"] == 1


def test_a_methods_own_settings_win(lab, study):
    lab = Lab(with_methods(study, "{Wide: {estimator: asae.SAE, parameters: {activation: batchtopk, top_k: 14}}}"))
    lab.study.save("table", measured(lab, *(row_of(lab, "Wide", top_k=k, runs=1) for k in (2, 4)), measures=["l0"]))
    [row] = lab.study.read("table").itertuples()
    assert (row.top_k, row.n_components, row.value) == (14, 32, pytest.approx(14, rel=0.2))


def test_a_changed_module_is_fitted_again(lab, study):
    def n_fits():
        measured(lab := Lab(Study(None, {"compute.workers": 1})), row_of(lab, "Tied", runs=1))
        return len(list(lab.cache.glob("fitted-*.safetensors")))

    add_example_method(study)
    assert n_fits() == 1
    (study / "notes.txt").write_text("nothing that runs")
    assert n_fits() == 1
    (study / "helper.py").write_text("SCALE = 2")
    assert n_fits() == 2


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
        write_stamp(Study())


@pytest.mark.parametrize(
    ("methods", "message"),
    [
        ("{TopK: {estimator: asae.SAE}}", "methods.TopK: the tables already use that name"),
        ("{'=x': {estimator: asae.SAE}}", "begins with a letter"),
        ("{A: {estimator: SAE}}", "methods.A.estimator"),
        ("{A: {estimator: asae.SAE, params: {}}}", "methods.A.params is an unknown key"),
        ("{A: {estimator: asae.SAE, parameters: {activation: top}}}", "methods.A.*activation"),
        ("{A: {estimator: asae.SAE, parameters: {top_k: 64}}}", "32 atoms, which must lie between top_k=64"),
        ("{A: {estimator: asae.SAE, parameters: {random_state: 0}}}", "fix random_state"),
    ],
)
def test_a_wrong_entry_is_refused_by_name(study, methods, message):
    with pytest.raises(InputError, match=message):
        write_stamp(with_methods(study, methods))


def test_rows_read_as_the_array_does():
    raw = np.random.default_rng(0).standard_normal((9, 4)) * 3 + 1
    rows = StandardisedRows(Standardised(ArrayTokens(raw), torch.device("cpu")))
    array = (raw - raw.mean(0)) / raw.std(0)
    for key in (3, -1, slice(2, None, 3), [8, 0, 0], np.arange(9) > 6, (slice(None), 1), ([1, 2], slice(1, 3)), []):
        np.testing.assert_allclose(rows[key], array[key], atol=1e-5)
    np.testing.assert_allclose(np.asarray(rows), array, atol=1e-5)
    with pytest.raises(IndexError):
        rows[9]
