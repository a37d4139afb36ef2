"""Classes from a table beside the pictures, or from the `.cls` files of tar shards."""

import csv
import io
import logging
import re
from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import suppress
from pathlib import Path, PurePosixPath

from asae.errors import InputError
from asae.images.archives import open_file
from asae.images.labels import UNLABELLED, class_names
from asae.runtime.files import readable

TABLE = "metadata.csv"
_FILE_COLUMNS = ("filename", "file", "filepath", "path", "image", "imagepath", "imageid")
_LABEL_COLUMNS = ("label", "class", "classname", "category")
_HEADER_WITHIN = 20  # rows
log = logging.getLogger("asae")


def labels_of(folder: Path, paths: Sequence[str]) -> list[str]:
    """Each picture's class, from wherever the folder gives it."""
    return given_labels(folder, paths) or class_names(paths)


def tables_in(folder: Path, paths: Sequence[str]) -> list[str]:
    """The relative path of each `metadata.csv` that lies above a picture, outermost first."""
    parents = {
        above for parent in {PurePosixPath(path).parent for path in paths} for above in (parent, *parent.parents)
    }
    return [str(parent / TABLE) for parent in sorted(parents) if (folder / parent / TABLE).is_file()]


def given_labels(folder: Path, paths: Sequence[str], table: Path | None = None) -> list[str] | None:
    """From `table`, or else from the folder's own tables or shards. None if those give no class."""
    labels = _from_table(table, paths) if table else _from_shards(folder, paths)
    for name in [] if table else tables_in(folder, paths):
        below = name.removesuffix(TABLE)
        try:
            own = _from_table(folder / name, [path.removeprefix(below) for path in paths if path.startswith(below)])
        except InputError as error:  # nobody asked for this table, which may be about something else
            log.warning("%s So it gives no classes.", error)
        else:
            labels |= {below + path: label for path, label in own.items()}
    if labels and (lacking := [path for path in paths if path not in labels]):
        log.warning("%d of %d pictures have no label, such as %s.", len(lacking), len(paths), readable(lacking[0]))
    return [labels.get(path, UNLABELLED) for path in paths] if labels else None


def _from_shards(folder: Path, paths: Sequence[str]) -> dict[str, str]:
    """In a WebDataset, the files of one sample share their name up to its first dot."""
    labels = {}
    for path in (path for path in paths if ".tar/" in f"{folder.name}/{path}".lower()):
        picture = folder / path
        with suppress(FileNotFoundError), open_file(picture.with_name(f"{picture.name.split('.')[0]}.cls")) as file:
            labels[path] = file.read().decode(errors="replace").strip()
    return labels


def _from_table(table: Path, paths: Sequence[str]) -> dict[str, str]:
    """A row may give a picture's path, or any end of it that no other picture has, with or without the suffix."""
    pictures = defaultdict(list)
    for path in paths:
        parts = PurePosixPath(readable(path)).parts
        for ending in ("/".join(parts[start:]) for start in range(len(parts))):
            for key in {ending, ending.rpartition(".")[0]}:
                pictures[key].append(path)
    whole = {readable(path): [path] for path in paths}
    labels: dict[str, str] = {}
    for line, name, label in _rows(table):
        parts = PurePosixPath(readable(name).replace("\\", "/")).parts
        endings = ["/".join(parts[start:]) for start in range(len(parts))]
        # A path from further up must hold all of a picture's own.
        found = next((whole[end] for end in endings if end in whole), pictures.get(endings[0], []) if parts else [])
        if len(found) > 1:
            raise InputError(f"{table}, line {line}: {name!r} may be {found[0]} or {found[1]}. Give its whole path.")
        if found and label and labels.setdefault(found[0], label) != label:
            raise InputError(f"{table}, line {line}: {name!r} is both {labels[found[0]]!r} and {label!r}. Keep one.")
    if not labels:
        raise InputError(f"{table} labels none of the pictures. Its file names must be like {readable(paths[0])!r}.")
    return labels


def _rows(table: Path) -> Iterator[tuple[int, str, str]]:
    """Each row's line, file name and label. The delimiter is the one under which some row is the header."""
    try:
        text = table.read_bytes().decode("utf-8-sig")
        for delimiter in ",;\t|":
            rows = csv.reader(io.StringIO(text, newline=""), delimiter=delimiter, skipinitialspace=True, strict=True)
            with suppress(csv.Error):
                header = next(filter(None, (_columns(row) for row, _ in zip(rows, range(_HEADER_WITHIN)))), None)  # noqa: B905
                if header:
                    break
        else:
            raise InputError(f"{table} has no header with the columns file_name and label.")
        name, label, width = header
        for row in rows:
            cells = [cell.strip() for cell in row] + [""] * (width - len(row))
            if any(cells[width:]):
                raise InputError(
                    f"{table}, line {rows.line_num}: it has more cells than the header. Put quotes around text."
                )
            if cells[name]:
                yield rows.line_num, cells[name], cells[label]
    except UnicodeDecodeError:
        raise InputError(f"{table} is not UTF-8 text. Save it as CSV UTF-8.") from None
    except csv.Error as error:
        raise InputError(f"{table}, line {rows.line_num}: {error}. Check its quotes.") from None


def _columns(row: list[str]) -> tuple[int, int, int] | None:
    """If this is the header: where the file name and the label are, and the number of columns."""
    titles = [re.sub(r"[\W_]", "", cell).casefold() for cell in row]
    found = [[titles.index(title) for title in known if title in titles] for known in (_FILE_COLUMNS, _LABEL_COLUMNS)]
    return (found[0][0], found[1][0], len(row)) if all(found) else None
