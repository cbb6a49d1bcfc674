"""Puts a report together and writes its files."""

import logging
from collections.abc import Container, Sequence
from pathlib import Path
from typing import Any

from uniopsd.console.markdown import markdown_text
from uniopsd.evaluation.viewer import evaluation_page
from uniopsd.files import PathLike, user_path, write_whole
from uniopsd.store.evaluations import SavedEvaluation
from uniopsd.tools.report.figures import figure_files
from uniopsd.tools.report.formats import FORMATS, Table, markdown
from uniopsd.tools.report.notes import with_deviations
from uniopsd.tools.report.runs import find_runs, studies_of
from uniopsd.tools.report.tables import make_tables
from uniopsd.tools.report.viewer import viewer_page

logger = logging.getLogger(__name__)


def _front_page(tables: Sequence[Table], warnings: Sequence[str], files: Container[str]) -> str:
    parts = ["# Report\n"]
    parts += [f"**Warning.** {markdown_text(warning)}\n" for warning in warnings]
    if "viewer.html" in files:
        parts.append("[Open the credit viewer.](viewer.html)\n")
    parts += [
        "![Learning curves](curves.png)\n",
        *map(markdown, tables),
        "## Training\n\n![Reward, entropy, KL, length and the gradient's norm](training.png)\n",
    ]
    if "controller.png" in files:
        parts.append("## Controller\n\n![The global weight's response](controller.png)\n")
    return "\n".join(parts)


def _default_folder(given: PathLike, first_run: Path) -> Path:
    """`report/` in the folder that was given, unless that lies inside the run."""
    home = user_path(given)
    return (home if first_run.is_relative_to(home) else first_run) / "report"


def write_report(
    paths: Sequence[PathLike],
    out: PathLike | None = None,
    baseline: str | None = None,
    metric: str | None = None,
    everything: bool = False,
    deviations: bool = False,
) -> dict[str, Any]:
    """Reports on the runs in or below `paths`. Nothing is written until all has been read.

    The page holds all tables. Only the results get files of their own, unless `everything`.
    """
    warnings: list[str] = []

    def warn(message: str) -> None:
        if message not in warnings:
            warnings.append(message)
            logger.warning("%s", message)

    if len(paths) == 1 and (saved := SavedEvaluation.at(paths[0])):
        file = user_path(out) / saved.viewer.name if out else saved.viewer
        write_whole(file, evaluation_page(saved, saved.config().model.name, warn))
        return {"out": str(file.parent), "runs": 0, "files": [file.name], "warnings": warnings}
    runs = find_runs(paths, warn)
    studies = studies_of(runs, baseline, warn, metric)
    tables = make_tables(studies, baseline)
    if deviations:
        tables = list(map(with_deviations, tables))
    results = [table for table in tables if table.name.startswith("results")]
    files: dict[str, str | bytes] = {
        f"{table.name}.{kind}": form(table)
        for table in (tables if everything else results)
        for kind, form in FORMATS.items()
    }
    if page := viewer_page(studies, warn):
        files["viewer.html"] = page
    files |= figure_files(studies, everything)
    files["report.md"] = _front_page(tables, warnings, files)

    folder = user_path(out) if out else _default_folder(paths[0], runs[0].folder.path)
    for name, content in files.items():
        write_whole(folder / name, content)
    logger.info("%s", "\n".join(map(markdown, results)))
    or_viewer = f", or open {folder / 'viewer.html'}" if page else ""
    logger.info("Read %s%s", folder / "report.md", or_viewer)
    return {"out": str(folder), "runs": len(runs), "files": sorted(files), "warnings": warnings}
