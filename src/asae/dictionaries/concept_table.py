"""A model's `concepts_`: what people have noted about each concept, kept as a CSV file beside the model."""

import logging
from contextlib import suppress
from pathlib import Path

import pandas as pd

from asae.errors import InputError
from asae.runtime.files import write_bytes
from asae.runtime.text_tables import plain_title, read_table

FILE = "concepts.csv"
_TEXT_COLUMNS = ("name", "proposed_name")
# A spreadsheet would run or trim text that starts like this, so the file has an apostrophe before it.
_NEEDS_MARK, _MARK = r"^(?=[=+@\s]|-(?![\d.]+(?:e[+-]?\d+)?$)|'[=+@\s'-])", r"^'(?=[=+@\s'-])"
# For each folder, a model's table as it last read or wrote it there, as text.
Seen = dict[Path, pd.DataFrame]
log = logging.getLogger("asae")


def blank(n_concepts: int) -> pd.DataFrame:
    return pd.DataFrame({"name": ""}, index=pd.RangeIndex(n_concepts, name="concept"))


def completed(table: pd.DataFrame, n_concepts: int) -> pd.DataFrame:
    """With a row for every concept, in order, and a name that is text. Rows go by any `concept` column."""
    if not isinstance(table, pd.DataFrame):
        raise InputError(f"concepts_ must be a pandas DataFrame, not a {type(table).__name__}")
    table = table.rename(
        columns=lambda title: own if (own := plain_title(str(title))) in ("concept", "name") else title
    )
    if table.columns.has_duplicates:
        raise InputError(f"the column {table.columns[table.columns.duplicated()][0]!r} is in the table twice")
    if "concept" in table:
        table = table.set_index(pd.to_numeric(table["concept"], errors="coerce").fillna(table["concept"]))
    ids = blank(n_concepts).index
    if len(odd := table.index[table.index.duplicated() | ~table.index.isin(ids)]):
        raise InputError(f"concept {odd[0]} is in the table twice, or is none of the ids 0 to {n_concepts - 1}")
    table = table.drop(columns="concept", errors="ignore").reindex(ids)
    return table.assign(name=_cells(table[["name"]])["name"] if "name" in table else "")


def _cells(table: pd.DataFrame) -> pd.DataFrame:
    return table.astype(object).where(table.notna(), "").astype(str).rename(columns=str)


def _values(cells: pd.DataFrame) -> pd.DataFrame:
    """Columns of numbers or of truth values get their type. 007 is no number."""

    def typed(column: pd.Series) -> pd.Series:
        filled = column.mask(column == "")
        if column.name not in _TEXT_COLUMNS and not column.str.match(r"0\d").any():
            if column.str.casefold().isin(["true", "false"]).all():
                return column.str.casefold() == "true"
            with suppress(ValueError):
                return pd.to_numeric(filled)
        return column if column.name == "name" else filled

    return pd.DataFrame({title: typed(column) for title, column in cells.items()})


def _read_cells(folder: Path, n_concepts: int) -> tuple[pd.DataFrame, bool]:
    """And whether they hold all the text of the file."""
    if not (file := folder / FILE).is_file():
        return blank(n_concepts), True
    found = read_table(file.read_bytes(), file, [["concept"]])
    table = pd.DataFrame(
        found.rows.values(), columns=[title or f"Unnamed: {i}" for i, title in enumerate(found.titles)]
    )
    table = table.loc[:, [bool(title) for title in found.titles] | (table != "").any().to_numpy()]
    return _cells(completed(table.replace(_MARK, "", regex=True), n_concepts)), not found.has_preface


def read(folder: Path, n_concepts: int, seen: Seen) -> pd.DataFrame:
    """A file that cannot be read only warns: the folder may hold one of that name that is about something else."""
    try:
        seen[folder.resolve()], _ = _read_cells(folder, n_concepts)
    except InputError as error:
        log.warning("%s was not read, so the concepts have no names: %s.", folder / FILE, str(error).rstrip("."))
        return blank(n_concepts)
    return _values(seen[folder.resolve()])


class Revision:
    """The table to write: the cells that were changed in memory, over those that the same model's file has by now.

    `read` names that file if none of it is lost.
    """

    def __init__(self, folder: Path, table: pd.DataFrame, seen: Seen, *, same_model: bool) -> None:
        self.folder, self.seen, self.own, self.read = folder, seen, _cells(table), list[str]()
        for typed in seen.values():  # a value that is as it was read keeps its spelling
            typed = typed.filter(self.own.columns)
            self.own.update(typed.where(_cells(_values(typed)) == self.own[typed.columns]))
        self.cells = self.own
        if same_model and (folder / FILE).is_file():
            with suppress(InputError):
                self._merge(*_read_cells(folder, len(table)))

    def _merge(self, on_disk: pd.DataFrame, is_whole: bool) -> None:
        before = self.seen.get(self.folder.resolve(), blank(len(on_disk)))
        columns = self.own.columns.union(on_disk.columns, sort=False)
        ours, theirs, base = (one.reindex(columns=columns, fill_value="") for one in (self.own, on_disk, before))
        merged = ours.mask(ours == base, theirs)
        dropped = [name for name in columns if name in before and not (name in self.own and name in on_disk)]
        self.cells = merged.drop(columns=[name for name in dropped if (merged[name] == "").all()])
        self.read = [FILE] if is_whole and ((theirs == base) | (theirs == merged)).all(axis=None) else []

    def write(self, folder: Path) -> None:
        if not self.cells.equals(blank(len(self.cells))):
            marked = self.cells.replace(_NEEDS_MARK, "'", regex=True)
            write_bytes(folder / FILE, marked.to_csv(lineterminator="\n").encode())

    def note_as_saved(self) -> None:
        self.seen[self.folder.resolve()] = self.own
