"""Each picture's class, read from the names of its file and folders."""

import re
from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from pathlib import PurePosixPath
from typing import NamedTuple

from asae.runtime.files import readable

UNLABELLED = "unlabelled"
_WORDNET_ID = re.compile(r"n\d{8}")
_SPLIT = re.compile(
    r"(?:.*[ _-])?(?:(train)(?:ing)?|e?(val)(?:id|idation)?|(test)(?:ing)?)(?:[ _-]?(?:\d+|set|data|images|split))?",
    re.IGNORECASE,
)
_CONTAINERS = ("images", "imgs", "jpegimages")
Folder = tuple[str, ...]


class _Class(NamedTuple):
    wordnet_id: str | None = None
    name: str | None = None


def class_names(paths: Sequence[str]) -> list[str]:
    """Each image's class: the WordNet id in its path, by name, else the folder that holds it."""
    classes = _classes(paths)
    names = _wordnet_names(classes)
    return [names[found.wordnet_id] if found.wordnet_id else found.name or UNLABELLED for found in classes]


def _classes(paths: Sequence[str]) -> list[_Class]:
    files = _without_shards([PurePosixPath(readable(path)) for path in paths])
    folders = _class_folders({file.parts[:-1] for file in files})
    return [_class_of(file.stem, folders[file.parts[:-1]]) for file in files]


def _without_shards(files: list[PurePosixPath]) -> list[PurePosixPath]:
    """A tar counts as a folder, unless it is a numbered shard."""

    def as_folder(part: str) -> str:
        if not part.lower().endswith(".tar"):
            return part
        return "." if part[:-4][-1:].isdecimal() and not _WORDNET_ID.fullmatch(part[:-4]) else part[:-4]

    return [PurePosixPath(*map(as_folder, file.parts[:-1]), file.name) for file in files]


def _class_of(stem: str, folder: Folder) -> _Class:
    first, *rest = stem.split("_")
    leads = bool(rest and _WORDNET_ID.fullmatch(first))
    if rest and _WORDNET_ID.fullmatch(rest[-1]):  # the hub's ImageNet
        return _Class(rest[-1])
    if leads and rest[0][:1].isalpha():
        return _Class(first, " ".join(rest))
    if ids := [part for part in folder if _WORDNET_ID.fullmatch(part)]:
        return _Class(ids[-1])
    return _Class(first) if leads and not folder else _Class(name="/".join(folder))


def _class_folders(folders: Iterable[Folder]) -> dict[Folder, Folder]:
    """Each folder without the parts that name a split or merely hold the files."""
    folders, children = list(folders), defaultdict[Folder, set[str]](set)
    for folder in folders:
        for level, part in enumerate(folder):
            children[folder[:level]].add(part)
    idle = set()
    for parent, names in children.items():
        splits = {name: match.lastindex for name in names if (match := _SPLIT.fullmatch(name))}
        for name in names:
            # Beside "bus" and "car", "train" is a class.
            is_split = name in splits and (
                len(set(splits.values())) > 1 or (len(names) == 1 and (not parent or (*parent, name) in children))
            )
            if is_split or (len(names) == 1 and name.casefold() in _CONTAINERS):
                idle.add((*parent, name))
    return {f: tuple(part for level, part in enumerate(f) if f[: level + 1] not in idle) for f in folders}


def _wordnet_names(classes: Sequence[_Class]) -> dict[str, str]:
    """The name that an id's files agree on, else WordNet's first. Ids that share a name are kept apart."""
    spelt = defaultdict(set)
    for found in classes:
        if found.wordnet_id:
            spelt[found.wordnet_id].add(found.name)
    names = {key: only for key, seen in spelt.items() if len(seen) == 1 and (only := seen.pop())}
    if unnamed := spelt.keys() - names.keys():
        from timm.data import ImageNetInfo

        wordnet = ImageNetInfo()
        for key in unnamed:
            try:
                names[key] = wordnet.label_name_to_description(key).split(",")[0]
            except KeyError:
                names[key] = key
    uses = Counter(names.values())
    return {key: name if uses[name] == 1 else f"{name} ({key})" for key, name in names.items()}
