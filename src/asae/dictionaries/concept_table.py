"""A model's `concepts_`: what people have noted about each concept, kept as a CSV file beside the model."""

import io
import logging
from pathlib import Path

import pandas as pd

from asae.errors import InputError
from asae.runtime.files import write_bytes
from asae.runtime.outputs import set_aside

FILE = "concepts.csv"
# A spreadsheet would run text that starts like this, so the file has an apostrophe before it.
_FORMULA = r"[=+@\-\t\r']"
log = logging.getLogger("asae")


def blank(n_concepts: int) -> pd.DataFrame:
    return pd.DataFrame({"name": ""}, index=pd.RangeIndex(n_concepts, name="concept"))


def completed(table: pd.DataFrame, n_concepts: int) -> pd.DataFrame:
    """With a row for every concept, in order, and a name that is text."""
    if not isinstance(table, pd.DataFrame):
        raise InputError(f"concepts_ must be a pandas DataFrame, not a {type(table).__name__}")
    ids = blank(n_concepts).index
    if len(odd := table.index[table.index.duplicated() | ~table.index.isin(ids)]):
        raise InputError(f"concept {odd[0]} is in the table twice, or is none of the ids 0 to {n_concepts - 1}")
    table = table.drop(columns="concept", errors="ignore").reindex(ids)
    return table.assign(name=table["name"].fillna("").astype(str) if "name" in table else "")


def as_bytes(table: pd.DataFrame, n_concepts: int) -> bytes:
    return _texts(completed(table, n_concepts), f"^(?={_FORMULA})", "'").to_csv(lineterminator="\n").encode()


def _texts(table: pd.DataFrame, pattern: str, replacement: str) -> pd.DataFrame:
    return table.replace(pattern, replacement, regex=True)


def _parsed(content: bytes, n_concepts: int) -> pd.DataFrame:
    texts = {"name": str, "proposed_name": str}
    table = pd.read_csv(io.BytesIO(content), dtype=texts, keep_default_na=False, na_values=[""])
    if "concept" not in table:
        raise InputError("it has no column called concept. Its cells must be divided by commas")
    return completed(_texts(table.dropna(how="all").set_index("concept"), f"^'(?={_FORMULA})", ""), n_concepts)


def read(folder: Path, n_concepts: int) -> pd.DataFrame:
    """A file that cannot be read only warns: the folder may hold one of that name that is about something else."""
    if (folder / FILE).is_file():
        try:
            return _parsed((folder / FILE).read_bytes(), n_concepts)
        except ValueError as error:
            log.warning("%s was not read, so the concepts have no names: %s.", folder / FILE, str(error).strip())
    return blank(n_concepts)


def make_room(folder: Path, content: bytes, n_concepts: int, *, same_model: bool) -> None:
    """Set aside a file that `content` does not revise: another model's, or one that was never read."""
    if not (file := folder / FILE).is_file():
        return
    try:
        _parsed(earlier := file.read_bytes(), n_concepts)
        is_revised = same_model and (content == earlier or not _is_blank(content, n_concepts))
    except ValueError:
        is_revised = False
    if not is_revised:
        log.warning("Moved the earlier %s to %s.", FILE, set_aside(folder, moved=[file]))


def write(folder: Path, content: bytes, n_concepts: int) -> None:
    if not _is_blank(content, n_concepts):
        write_bytes(folder / FILE, content)


def _is_blank(content: bytes, n_concepts: int) -> bool:
    return content == as_bytes(blank(n_concepts), n_concepts)
