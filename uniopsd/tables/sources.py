"""Finds the files of a data set: a file, a list, a pattern, a folder, or a split on the hub."""

import collections
import glob
import hashlib
import os
import re
import shutil
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import filelock

from uniopsd.errors import UserError
from uniopsd.files.json_files import read_json
from uniopsd.files.paths import PathLike, cache_dir, user_path

Source = PathLike | Sequence[PathLike]

_HUB_SPLIT = re.compile(r"(?P<name>[\w.-]+/[\w.-]+)(?::(?P<subset>[\w.-]+))?:(?P<split>\w+)")
_DATA_FILE = re.compile(r"\.(jsonl?|ndjson|csv|tsv|parquet|arrow)(\.(gz|xz|bz2))?$", re.IGNORECASE)
_NOT_DATA = re.compile(r"[._]|(dataset_infos?|metadata)\.json$")
# Names that suggest held-out rows, where `datasets` sees no split: Test.csv, mathTest, devset.
_HELD_OUT = re.compile(
    r"(?<![A-Za-z])(?i:test|eval|valid|h[eo]ld.?out|(dev|val)(set|data|(?![a-z])))"
    r"|Test|Eval|Valid"
)
_NAME_THEM = "Name the files that you mean, by a list or a pattern."


def data_files(source: Source, splits: Sequence[str] = ("train",)) -> list[Path]:
    """The files that `source` names, in a fixed order.

    A folder with splits gives the first of `splits` that it has.
    """
    parts: Sequence[Any] = source if isinstance(source, list | tuple) else [source]
    if not parts or not all(isinstance(part, str | os.PathLike) and part for part in parts):
        raise UserError(f"Give a path, or a list of paths, in place of {source!r:.80}.")
    paths = [path for part in parts for path in _files_of(os.fspath(part), splits)]
    seen: set[Path] = set()
    for path in paths:
        if path in seen:
            raise UserError(f"{path} is named twice, so its rows would count twice. Name it once.")
        seen.add(path)
    return paths


def absolute_paths(source: Any) -> Any:
    """`source` with the paths that lead somewhere made absolute, and all else as it is."""
    if isinstance(source, list | tuple):
        return [absolute_paths(part) for part in source]
    if not (isinstance(source, str | os.PathLike) and source):
        return source
    path = user_path(source)
    return str(path.absolute()) if os.path.exists(path) or _matches(path) else source


def _files_of(source: str, splits: Sequence[str]) -> list[Path]:
    path = user_path(source)
    if os.path.isdir(path):
        return _folder_files(path.absolute(), splits)
    if os.path.exists(path):
        return [path.absolute()]
    if matches := _matches(path):
        return [file for match in matches for file in _files_of(str(match), splits)]
    if hub_split := _HUB_SPLIT.fullmatch(source):
        return _folder_files(_downloaded(hub_split), splits)
    raise UserError(
        f"Cannot read {path.absolute()}: No such file or directory. Check the path. A data set on "
        "the hub is written owner/name:split, or owner/name:subset:split."
    )


def _natural_order(path: Path) -> list[Any]:
    """Sorts shard 2 before shard 10."""
    pieces = re.split(r"([0-9]+)", str(path))
    return [int(piece) if index % 2 else piece for index, piece in enumerate(pieces)]


def _matches(pattern: Path) -> list[Path]:
    return sorted(map(Path, glob.glob(str(pattern), recursive=True)), key=_natural_order)


def _folder_files(folder: Path, splits: Sequence[str]) -> list[Path]:
    # `save_to_disk` writes the first of these two for a DatasetDict, and the second for a Dataset.
    if (folder / "dataset_dict.json").exists():
        saved_splits = _listed(folder / "dataset_dict.json", "splits")
        return _folder_files(folder / _chosen_split(folder, saved_splits, splits), splits)
    if (folder / "state.json").exists():
        shards = _listed(folder / "state.json", "_data_files")
        return [folder / shard["filename"] for shard in shards]

    files = [path for path in sorted(folder.rglob("*"), key=_natural_order) if path.is_file()]
    files = [path for path in files if _is_data(path.relative_to(folder))]
    if not files:
        raise UserError(f"{folder} holds no JSON, CSV, Parquet or Arrow file. Check the path.")
    by_split, declared = _splits_in(folder, files)
    if not declared:
        _refuse_ambiguous(folder, files, by_split)
    return by_split[_chosen_split(folder, list(by_split), splits)]


def _is_data(inside: Path) -> bool:
    return bool(_DATA_FILE.search(inside.name)) and not any(map(_NOT_DATA.match, inside.parts))


def _splits_in(folder: Path, files: list[Path]) -> tuple[dict[str, list[Path]], bool]:
    """The files of each split as `datasets` finds them, and whether the README lists them."""
    import huggingface_hub
    from datasets.data_files import DataFilesDict, get_data_patterns, sanitize_patterns

    card = folder / "README.md"
    base = glob.escape(str(folder))
    try:
        metadata = huggingface_hub.metadata_load(card) if card.exists() else None
        subsets = [each for each in (metadata or {}).get("configs", ()) if "data_files" in each]
        if len(subsets) > 1:
            raise ValueError("its README.md lists several subsets")
        listed = sanitize_patterns(subsets[0]["data_files"]) if subsets else None
        found = DataFilesDict.from_patterns(listed or get_data_patterns(base), base)
    except Exception as error:  # The library and YAML raise many kinds.
        raise UserError(f"Cannot tell the splits of {folder}: {error}. {_NAME_THEM}") from None
    members = {str(split): set(map(os.path.realpath, paths)) for split, paths in found.items()}
    by_split = {
        split: [path for path in files if os.path.realpath(path) in paths]
        for split, paths in members.items()
    }
    return {split: paths for split, paths in by_split.items() if paths}, bool(listed)


def _refuse_ambiguous(folder: Path, files: list[Path], by_split: dict[str, list[Path]]) -> None:
    splits_of = collections.defaultdict(list)
    for split, paths in by_split.items():
        for path in paths:
            splits_of[path].append(split)
    for path in files:
        name = str(path.relative_to(folder))
        if len(splits_of[path]) != 1:
            belongs = " and ".join(splits_of[path]) or "none"
            raise UserError(f"Of the splits in {folder}, {name} belongs to {belongs}. {_NAME_THEM}")
        if splits_of[path] == ["train"] and len(files) > 1 and _HELD_OUT.search(name):
            raise UserError(f"{path} seems held out, but would be in the split train. {_NAME_THEM}")


def _listed(file: Path, key: str) -> list[Any]:
    description = read_json(file)
    if not (isinstance(description, dict) and isinstance(description.get(key), list)):
        raise UserError(f"{file} is not as save_to_disk writes it. Name the data files themselves.")
    return description[key]


def _chosen_split(folder: Path, present: Sequence[str], wanted: Sequence[str]) -> str:
    if len(present) == 1 and not ("train" in wanted and _HELD_OUT.search(present[0])):
        return present[0]
    for split in wanted:
        if split in present:
            return split
    raise UserError(
        f"{folder} has the splits {', '.join(present)}, and none called {wanted[0]}. Name the "
        "folder or the files of the one that you mean."
    )


def _downloaded(hub_split: re.Match[str]) -> Path:
    """A copy that is made once, so that workers and resumed runs all read the same rows."""
    source = hub_split[0]
    digest = hashlib.sha256(source.encode()).hexdigest()[:8]
    folder = cache_dir() / "datasets" / f"{re.sub('[/:]', '-', source)}-{digest}"
    if folder.exists():
        return folder
    import datasets

    partial = Path(f"{folder}.partial")
    try:
        folder.parent.mkdir(parents=True, exist_ok=True)
        with filelock.FileLock(f"{folder}.lock"):
            if not folder.exists():
                shutil.rmtree(partial, ignore_errors=True)
                name, subset, split = hub_split.group("name", "subset", "split")
                datasets.load_dataset(name, subset, split=split).save_to_disk(str(partial))
                partial.rename(folder)
    except Exception as error:  # The library and the network raise many kinds.
        cause = " ".join(str(error).split())[:300]
        raise UserError(
            f"Cannot fetch {source} from the hub ({cause}). Check its name, subset and split."
        ) from None
    return folder
