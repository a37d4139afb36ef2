"""A model's `concepts_`, through saving, editing and replacing."""

import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import asae
from asae.cli import main
from asae.errors import InputError

pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")


def fitted(X, kind=asae.SAE, seed=0):
    return kind(4, top_k=2, max_steps=2, random_state=seed).fit(X[:200])


def names_in(folder):
    return list(asae.load(folder).concepts_["name"])


@pytest.mark.parametrize("kind", [asae.SAE, asae.ArchetypalSAE, asae.SemiNMF, asae.ConvexNMF])
def test_names_and_added_columns_are_saved_and_a_new_fit_has_none(kind, planted, tmp_path):
    assert not hasattr(kind(), "concepts_")
    model = fitted(planted[0], kind)
    model.concepts_.loc[2, "name"] = "grass"
    model.concepts_["checked"], model.concepts_["weight"] = [True, False, True, False], [-0.123456789, 1, 2, 3]
    model.save(tmp_path)
    pd.testing.assert_frame_equal(asae.load(tmp_path).concepts_, model.concepts_)
    assert model.fit(planted[0][:200]).concepts_.to_dict("list") == {"name": [""] * 4}


AWKWARD = st.sampled_from(["NA", "007", "=1+1", "'=1", "-5", "'tis", 'a, "b"\nc', " é ", "1e3", "True", ""])


@given(st.lists(AWKWARD, min_size=4, max_size=4))
def test_a_name_stays_text(planted, tmp_path_factory, names):
    model, folder = fitted(planted[0]), tmp_path_factory.mktemp("model")
    model.concepts_["name"] = names
    model.save(folder)
    assert names_in(folder) == names
    assert not any(names) or ",=" not in (folder / "concepts.csv").read_text()


@pytest.mark.parametrize(
    "typed",
    [
        "\ufeffconcept,name\r\n3,sky\r\n1,café\r\n,\r\n",
        '"name","concept"\n"café","1"\n\nsky,3',
        "Concept;Name;\n1;café;\n3;sky;\n",
        "concept, name\n1, café\n3, sky\n",
        "My concepts\t\n\nconcept\tname\n1.0\tcafé\n3.0\tsky\n",
    ],
)
def test_a_table_from_a_spreadsheet(planted, tmp_path, typed):
    fitted(planted[0]).save(tmp_path)
    (tmp_path / "concepts.csv").write_bytes(typed.encode())
    assert names_in(tmp_path) == ["", "café", "", "sky"]


@pytest.mark.parametrize(
    "typed",
    [b"", b"idea,cost\nx,1\n", b"concept,name\n1,caf\xe9\n", b"concept,name\n1,a\n1,b\n"],
)
def test_a_file_that_cannot_be_read_warns_and_is_kept(planted, tmp_path, caplog, typed):
    fitted(planted[0]).save(tmp_path)
    (tmp_path / "concepts.csv").write_bytes(typed)
    model = asae.load(tmp_path)
    assert "concepts.csv was not read" in caplog.text
    model.concepts_.loc[0, "name"] = "sky"
    model.save(tmp_path)
    assert (tmp_path / "earlier/1/concepts.csv").read_bytes() == typed
    assert names_in(tmp_path) == ["sky", "", "", ""]


def test_names_are_revised_in_place_and_never_pass_to_another_model(planted, tmp_path):
    model = fitted(planted[0])
    for name in ("sky", "sea"):
        model.concepts_.loc[0, "name"] = name
        model.save(tmp_path)
    assert not (tmp_path / "earlier").exists()
    fitted(planted[0], seed=1).save(tmp_path)
    assert names_in(tmp_path) == [""] * 4
    assert names_in(tmp_path / "earlier/1") == ["sea", "", "", ""]
    assert (asae.load(tmp_path / "earlier/1").components_ == model.components_).all()


def test_names_from_the_file_and_from_python_are_both_kept(planted, tmp_path):
    fitted(planted[0]).save(tmp_path)
    (file := tmp_path / "concepts.csv").write_text("concept,name,code,price\n0,gone,007,1.50\n3,old,,\n")
    model = asae.load(tmp_path)
    file.write_text("concept,name,code,price,note\n0,,007,1.50,\n1,typed,,,why\n3,old,,,\n")
    model.concepts_.loc[2, "name"] = "set"
    for _ in range(2):
        model.save(tmp_path)
        assert file.read_text() == "concept,name,code,price,note\n0,,007,1.50,\n1,typed,,,why\n2,set,,,\n3,old,,,\n"
    assert not (tmp_path / "earlier").exists()

    file.write_text(typed := file.read_text().replace("old", "theirs"))
    model.concepts_.loc[3, "name"] = "ours"
    model.save(tmp_path)
    assert names_in(tmp_path)[3] == "ours"
    assert (tmp_path / "earlier/1/concepts.csv").read_text() == typed


def test_rows_go_by_their_concept_column(planted, tmp_path):
    model = fitted(planted[0])
    model.concepts_ = pd.DataFrame({"concept": [3, 2], "name": ["ant", "bee"]})
    model.save(tmp_path)
    assert names_in(tmp_path) == ["", "", "bee", "ant"]


def test_a_row_for_no_concept_is_refused_before_anything_is_written(planted, tmp_path):
    model = fitted(planted[0])
    model.concepts_.loc[9, "name"] = "sky"
    with pytest.raises(InputError, match=r"concept 9 .* ids 0 to 3"):
        model.save(tmp_path / "model")
    assert not (tmp_path / "model").exists()


def test_the_command_keeps_names_with_their_fit(store, tmp_path):
    command = ["fit", str(store.folder), "--n-components", "4", "--top-k", "2", "--max-steps", "4"]
    command += ["--out", str(tmp_path)]
    assert main(command) == 0
    (tmp_path / "concepts.csv").write_text("concept,name\n1,sky\n")
    assert main(command) == 0
    assert names_in(tmp_path) == ["", "sky", "", ""]
    assert main([*command, "--seed", "1"]) == 0
    assert (names_in(tmp_path), names_in(tmp_path / "earlier/1")) == ([""] * 4, ["", "sky", "", ""])


def test_explain_shows_a_name(store, pictures):
    model = asae.SAE(4, top_k=4, max_steps=2, random_state=0).fit(store)
    concept = asae.explain(model, picture := next(pictures.rglob("*.png"))).concepts[0]
    model.concepts_ = pd.DataFrame({"concept": [concept], "name": ["sky"]})
    assert asae.explain(model, picture).notes == {concept: "sky"}
