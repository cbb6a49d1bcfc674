"""Finds, downloads and opens WebShop's files."""

import dataclasses
import functools
from pathlib import Path

from uniopsd import files
from uniopsd.errors import UserError

from .catalogue import Catalogue
from .goals import Goals
from .products import read_by_asin

REVISION = "ce990fff5aee388db2706f07820c578ab68e0453"
DATASET = "YWZBrandon/webshop-data"
CATALOGUES = {
    "small": ("items_shuffle_1000.json", "items_ins_v2_1000.json"),
    "full": ("items_shuffle.json", "items_ins_v2.json"),
}
GOALS = {"synthetic": (), "human": ("items_human_ins.json",)}

_SUFFIXES = ("", ".gz", "l", "l.gz")


@dataclasses.dataclass(frozen=True)
class Source:
    """The files in or near `folder` for one catalogue and one kind of goals."""

    folder: Path
    catalogue: str
    goals: str

    def paths(self) -> list[Path]:
        """The listings, the attributes and any human goals: where they are, or should be put."""
        names = (*CATALOGUES[self.catalogue], *GOALS[self.goals])
        folder = (
            files.locate(self.folder, *(names[0] + suffix for suffix in _SUFFIXES)) or self.folder
        )
        saved_as = [[folder / (name + suffix) for suffix in _SUFFIXES] for name in names]
        return [next(filter(Path.is_file, paths), paths[0]) for paths in saved_as]


@functools.lru_cache(maxsize=4)
def open_goals(source: Source) -> Goals:
    """The goals and their catalogue, shared by all episodes of a process."""
    listings, attributes, *human = paths = source.paths()
    if missing := [path.name for path in paths if not path.is_file()]:
        raise UserError(
            f"WebShop's {source.catalogue} catalogue needs {' and '.join(missing)} in "
            f"{listings.parent}. Run `uniopsd prepare` with this config, or set env.data_dir to "
            "the folder that has the files."
        )
    return Goals(Catalogue(listings, attributes), *human)


def _check_listings(path: Path) -> None:
    if not sum(1 for record in files.read_records(path) if record.identifier("asin")):
        raise UserError("it holds no products.")


def download_missing(source: Source) -> list[str]:
    """Fetches the files that are not there yet, and names them."""
    from ..download import fetch_from_hub  # Workers never download, and are spared its imports.

    paths = source.paths()
    missing = [path for path in paths if not path.is_file()]
    for path in missing:
        check = _check_listings if path == paths[0] else read_by_asin
        fetch_from_hub(DATASET, path.name, path.parent, check, REVISION)
    return [path.name for path in missing]
