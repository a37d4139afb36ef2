"""Classes from a table beside the pictures, or from the `.cls` files of tar shards."""

import logging
import os
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from contextlib import suppress
from pathlib import Path, PurePosixPath
from typing import NamedTuple

from asae.errors import InputError
from asae.images.archives import exists, is_tar, open_file
from asae.images.labels import UNLABELLED, class_names
from asae.runtime.files import PathLike, readable
from asae.runtime.text_tables import NoHeaderError, read_table

TABLES = ("metadata.csv", "metadata.jsonl")
_USUAL_COLUMNS = (
    ("file_name", "file", "file_path", "path", "image", "image_path", "image_id"),
    ("label", "class", "class_name", "category"),
)
_CLASSES_SHOWN = 12
Columns = Sequence[str] | None  # the user's names for those of the file name and the label
log = logging.getLogger("asae")


class Given(NamedTuple):
    labels: list[str]
    source: str


def labels_of(folder: Path, paths: Sequence[str]) -> list[str]:
    """Each picture's class, from wherever the folder gives it."""
    return given.labels if (given := given_labels(folder, paths)) else class_names(paths)


def describe_classes(labels: Sequence[str], source: str) -> str:
    counts = Counter(labels)
    lacking = counts.pop(UNLABELLED, 0)
    shown = [f"{label} ({count:,})" for label, count in counts.most_common(_CLASSES_SHOWN)]
    shown += [f"and {len(counts) - len(shown):,} more"] * (len(counts) > len(shown))
    found = f"{len(counts):,} class{'es' * (len(counts) > 1)}, from {source}: {', '.join(shown)}"
    return readable(f"{found if counts else 'No classes'}. {lacking:,} of {len(labels):,} pictures have no class.")


def tables_in(folder: Path, paths: Sequence[str]) -> list[str]:
    """The relative path of each metadata table that lies above a picture, outermost first."""
    parents = {
        above for parent in {PurePosixPath(path).parent for path in paths} for above in (parent, *parent.parents)
    }
    return [str(parent / name) for parent in sorted(parents) for name in TABLES if exists(folder / parent / name)]


def given_labels(
    folder: Path, paths: Sequence[str], table: PathLike | None = None, columns: Columns = None
) -> Given | None:
    """From `table`, or else from the folder's own tables or shards. None if those give no class."""
    if columns is not None and (isinstance(columns, str) or len(columns) != 2):
        raise InputError(f"label_columns={columns!r} must name two columns: the file name's, and then the label's.")
    labels = {} if table or columns else _from_shards(folder, paths)
    sources = ["the shards' .cls files"] * bool(labels)
    for file, below in [(Path(table), "")] if table else _own_tables(folder, paths):
        within = [path.removeprefix(below) for path in paths if path.startswith(below)]
        try:
            own = _from_table(file, folder / below, within, columns)
        except InputError as error:
            if table or columns:
                raise
            log.warning("%s So it gives no classes.", error)  # nobody asked for it, and it may be about something else
        else:
            labels |= {below + path: label for path, label in own.items()}
            sources.append(below + file.name)
    if columns and not labels:
        raise InputError(f"{folder} has no {' or '.join(TABLES)}. Name the table with labels= (--labels).")
    source = ", ".join(sources[:3]) + " and others" * (len(sources) > 3)
    return Given([labels.get(path, UNLABELLED) for path in paths], source) if labels else None


def _own_tables(folder: Path, paths: Sequence[str]) -> Iterator[tuple[Path, str]]:
    """Each with the start of the paths that it may label."""
    yield from ((folder.parent / name, "") for name in TABLES if is_tar(folder) and (folder.parent / name).is_file())
    yield from ((folder / name, name[: name.rfind("/") + 1]) for name in tables_in(folder, paths))


def _from_shards(folder: Path, paths: Sequence[str]) -> dict[str, str]:
    """In a WebDataset, the files of one sample share their name up to its first dot."""
    labels = {}
    for path in (path for path in paths if ".tar/" in f"{folder.name}/{path}".lower()):
        picture = folder / path
        with suppress(FileNotFoundError), open_file(picture.with_name(f"{picture.name.split('.')[0]}.cls")) as file:
            labels[path] = file.read().decode(errors="replace").strip()
    return labels


def _parts(path: PathLike) -> tuple[str, ...]:
    """A tar goes by the name of the folder that it would unpack to."""
    return tuple(part.removesuffix(".tar") for part in PurePosixPath(readable(str(path)).replace("\\", "/")).parts)


def _from_table(table: Path, folder: Path, paths: Sequence[str], columns: Columns) -> dict[str, str]:
    """A row gives any end of a picture's whole path that no other picture has, with or without the suffix."""
    pictures, whole = defaultdict(list), {"/".join(_parts(path)): [path] for path in paths}
    for name, [path] in whole.items():
        parts = name.split("/")
        for ending in ("/".join(parts[start:]) for start in range(len(parts))):
            for key in {ending, ending.rpartition(".")[0]}:
                pictures[key].append(path)
    homes = [_parts(os.path.abspath(folder)), _parts(folder.resolve())]  # noqa: PTH100, a link has both
    above = {home[start:] for home in homes for start in range(len(home) + 1)}
    above.add(_parts(os.path.relpath(folder, table.parent)))
    labels: dict[str, str] = {}
    for line, name, label in _rows(table, columns):
        row = _parts(name)
        # A path from further up must lead through the pictures' own folder.
        endings = ["/".join(row[start:]) for start in range(len(row)) if row[:start] in above]
        found = next((known[end] for known in (whole, pictures) for end in endings if end in known), [])
        if len(found) > 1:
            raise InputError(f"{table}, line {line}: {name!r} may be {found[0]} or {found[1]}. Give its whole path.")
        if found and label and labels.setdefault(found[0], label) != label:
            raise InputError(f"{table}, line {line}: {name!r} is both {labels[found[0]]!r} and {label!r}. Keep one.")
    if not labels:
        raise InputError(f"{table} labels none of the pictures. Its file names must be like {readable(paths[0])!r}.")
    return labels


def _rows(table: Path, columns: Columns) -> Iterator[tuple[int, str, str]]:
    """Each row's line, file name and label."""
    try:
        with open_file(table) as file:
            found = read_table(file.read(), table, [[name] for name in columns] if columns else _USUAL_COLUMNS)
    except FileNotFoundError:
        raise InputError(f"The table of labels {table} does not exist.") from None
    except NoHeaderError as error:
        raise InputError(f"{error} Name the two with label_columns= (--label-columns FILE,LABEL).") from None
    name, label = found.places
    return ((line, row[name].strip(), row[label].strip()) for line, row in found.rows.items())
