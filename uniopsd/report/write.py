"""Puts a report together and writes its files."""

import logging
from collections.abc import Sequence
from typing import Any

from uniopsd.files import PathLike, user_path, write_whole
from uniopsd.report.figures import figure_files
from uniopsd.report.formats import FORMATS, Table, markdown, markdown_text
from uniopsd.report.runs import find_runs, studies_of
from uniopsd.report.tables import make_tables
from uniopsd.report.viewer import evaluation_page, viewer_page
from uniopsd.store.evaluations import SavedEvaluation

logger = logging.getLogger(__name__)


def _front_page(tables: Sequence[Table], warnings: Sequence[str], viewer: bool) -> str:
    parts = [
        "# Report\n",
        *(f"**Warning.** {markdown_text(warning)}\n" for warning in warnings),
        *["[Open the credit viewer.](viewer.html)\n"] * viewer,
        "![Learning curves](curves.png)\n",
        *map(markdown, tables),
        "## Controller\n\n![The global weight against the correlation](controller.png)\n",
    ]
    return "\n".join(parts)


def write_report(
    paths: Sequence[PathLike], out: PathLike | None = None, baseline: str | None = None
) -> dict[str, Any]:
    """Reports on the runs in or below `paths`. Nothing is written until all has been read."""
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
    studies = studies_of(runs, baseline, warn)
    tables = make_tables(studies, baseline)
    files: dict[str, str | bytes] = {
        f"{table.name}.{kind}": form(table) for table in tables for kind, form in FORMATS.items()
    }
    if page := viewer_page(studies, warn):
        files["viewer.html"] = page
    files |= figure_files(studies)
    files["report.md"] = _front_page(tables, warnings, viewer=page is not None)

    first, first_run = user_path(paths[0]), runs[0].folder.path
    home = first if first_run.is_relative_to(first) else first_run
    folder = user_path(out) if out else home / "report"
    for name, content in files.items():
        write_whole(folder / name, content)
    logger.info("%s", "\n".join(markdown(x) for x in tables if x.name.startswith("results")))
    logger.info(
        "Read %s%s", folder / "report.md", f", or open {folder / 'viewer.html'}" * bool(page)
    )
    return {"out": str(folder), "runs": len(runs), "files": sorted(files), "warnings": warnings}
