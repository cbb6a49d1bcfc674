"""The sentences under a table that say what its intervals and differences mean."""

import dataclasses
from collections.abc import Sequence

from uniopsd.evaluation.intervals import Estimate
from uniopsd.tools.report.formats import Row, Table, deviation_of

_OVER_SEEDS = "Brackets hold 95% t intervals over training seeds."
_DEVIATIONS = "± gives the sample standard deviation over training seeds."
_OVER_EPISODES = (
    "† One seed only, seeds that all scored the same, or an untrained model: the interval is over "
    "evaluation episodes, and says nothing of how another training seed would do."
)


def interval_notes(rows: Sequence[Row], not_over_seeds: str = _OVER_EPISODES) -> list[str]:
    kinds = {cell.over for row in rows for cell in row.values() if isinstance(cell, Estimate)}
    notes = []
    if "seeds" in kinds:
        notes.append(_OVER_SEEDS)
    if kinds - {"seeds", ""}:
        notes.append(not_over_seeds)
    return notes


def with_deviations(table: Table) -> Table:
    """Its means over seeds show their deviation. A paired difference keeps its interval."""
    cells = [cell for row in table.rows for cell in row.values() if isinstance(cell, Estimate)]
    others = [cell for cell in cells if deviation_of(cell) is None]
    if len(others) == len(cells):
        return table
    has_brackets = any(cell.over == "seeds" for cell in others)
    notes = [note for note in table.notes if has_brackets or note != _OVER_SEEDS]
    return dataclasses.replace(table, notes=[*notes, _DEVIATIONS], deviations=True)


def difference_notes(rows: Sequence[Row], baseline: str | None) -> list[str]:
    if baseline is None:
        return []
    differences = (cell for row in rows for column, cell in row.items() if column.signed)
    if not any(isinstance(cell, Estimate) for cell in differences):
        return [
            f"No finished run shares a seed and evaluation tasks with one of {baseline}, so there "
            "is no difference."
        ]
    return [
        f"A difference is the final score minus that of {baseline}, paired over the seeds that "
        "both have, on the tasks that both played. If its interval holds 0, no difference was "
        "detected. Intervals are not corrected for the number of comparisons."
    ]
