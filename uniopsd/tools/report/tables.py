"""All of a report's tables. Those of diagnostics, costs and audits are made here."""

import re
import statistics
from collections.abc import Callable, Sequence
from typing import NamedTuple

from uniopsd.evaluation.intervals import Estimate, over_seeds
from uniopsd.files import Record, as_record
from uniopsd.tools.report.formats import Column, Row, Table
from uniopsd.tools.report.notes import interval_notes
from uniopsd.tools.report.results import (
    METHOD,
    SEEDS,
    ablations_table,
    mean_over_seeds,
    results_table,
    runs_table,
)
from uniopsd.tools.report.runs import Arm, Run, Study, grouped

_DIAGNOSTICS = {
    "teacher/coverage": Column("Taught (%)", 100),
    "credit/correlation": Column("Correlation", digits=3),
    "credit/disagreement": Column("Disagreement (%)", 100),
    "credit/availability": Column("Availability (%)", 100),
    "credit/mean_weight": Column("Mean weight c", digits=3),
    "credit/rescued": Column("Rescued (%)", 100),
}

# From the paper's appendix "Definitions of the diagnostic measurements".
_PAPERS_KEYS = "correlation", "disagreement", "availability", "mean_weight"
_PAPERS_DIAGNOSTICS = {
    "ALFWorld, Qwen2.5-3B": (0.315, 0.378, 0.328, 0.897),
    "ALFWorld, Qwen2.5-7B": (0.308, 0.368, 0.270, 0.928),
    "WebShop, Qwen2.5-3B": (0.302, 0.269, 0.101, 0.976),
    "WebShop, Qwen2.5-7B": (0.272, 0.300, 0.129, 0.974),
    "Search-QA, Qwen2.5-3B": (0.371, 0.268, 0.117, 0.950),
    "Search-QA, Qwen2.5-7B": (0.446, 0.206, 0.099, 0.949),
}


def _heading(studies: Sequence[Study], study: Study, arm: Arm) -> Row:
    title = study.title if len(studies) > 1 else None
    return {Column("Setting"): title, METHOD: arm.label(), SEEDS: len(arm.runs)}


def _per_update(run: Run, key: str) -> float | None:
    series = run.series(key)
    return statistics.fmean(series.values()) if series else None


def _papers_diagnostics() -> Table:
    """A table of its own, so that no script takes these figures for a run's."""
    rows = []
    for setting, values in _PAPERS_DIAGNOSTICS.items():
        row: Row = {METHOD: f"UniOPSD in the paper: {setting}"}
        for key, value in zip(_PAPERS_KEYS, values, strict=True):
            row[_DIAGNOSTICS[f"credit/{key}"]] = Estimate(value)
        rows.append(row)
    notes = [
        "These are the paper's published means over 150 updates, and were not measured here. A "
        "mean weight near 1 in your own runs means that the fusion gave hindsight no say."
    ]
    return Table("diagnostics-of-the-paper", "The paper's diagnostics", rows, notes)


def _diagnostics(studies: Sequence[Study]) -> Table:
    rows = []
    for study in studies:
        for arm in study.arms:
            if not any(run.series("credit/correlation") for run in arm.runs):
                continue
            row = _heading(studies, study, arm)
            for key, column in _DIAGNOSTICS.items():
                mean = mean_over_seeds([_per_update(run, key) for run in arm.runs])
                lowest = -1 if key == "credit/correlation" else 0
                row[column] = mean.within(lowest, 1) if mean else None
            rows.append(row)
    notes = [
        "Means over the updates at which a statistic is defined, for methods with both outcome "
        "and hindsight credit. Availability is the share of rows with both. Correlation and "
        "disagreement in sign are measured on those rows. The outcome weight c is averaged over "
        "all rows. A rescued row has fused credit but no outcome credit."
    ]
    return Table("diagnostics", "Diagnostics", rows, notes + interval_notes(rows))


def _student_tokens(run: Run) -> float | None:
    keys = "rollout/prompt_tokens", "rollout/response_tokens"
    return sum(sum(run.series(key).values()) for key in keys) or None


class _Cost(NamedTuple):
    name: str
    unit: str
    scale: float
    of_run: Callable[[Run], float | None]

    def of_arm(self, arm: Arm | None) -> Estimate | None:
        return mean_over_seeds([self.of_run(run) for run in arm.runs]) if arm else None


_COSTS = (
    _Cost("Student tokens", "M", 1e-6, _student_tokens),
    _Cost("Teacher time", "s/update", 1, lambda run: _per_update(run, "time/teacher")),
    _Cost("Training time", "s/update", 1, lambda run: _per_update(run, "time/update")),
)


def _costs(arm: Arm, baseline: Arm | None) -> Row:
    row: Row = {}
    for cost in _COSTS:
        own = cost.of_arm(arm)
        theirs = cost.of_arm(baseline)
        row[Column(f"{cost.name} ({cost.unit})", cost.scale, digits=2, interval=False)] = own
        # A method without a teacher spends microseconds there, which make no yardstick.
        if own and theirs and round(theirs.value * cost.scale, 2):
            row[Column(f"{cost.name} saved (%)", 100)] = Estimate(1 - own.value / theirs.value)
    return row


def _runtime(studies: Sequence[Study], baseline: str | None) -> Table:
    rows = [
        _heading(studies, study, arm) | _costs(arm, study.baseline_of(arm, baseline))
        for study in studies
        for arm in study.arms
        if arm.runs[0].updates
    ]
    notes = [
        "Means over seeds. Student tokens are all prompt and response tokens of the training rows. "
        "Times are wall-clock, with compilation but without evaluation and checkpoints. They "
        "compare only between runs on equal, idle hardware."
    ]
    if baseline is not None:
        notes.append(f"Savings are relative to {baseline}.")
    return Table("runtime", "Runtime", rows, notes)


class _Audit(NamedTuple):
    step: int
    correlations: dict[str, Estimate]  # of each signal with the true advantage


def _correlation(record: Record) -> Estimate:
    value = record.number("value")
    if record.data.get("low") is None or record.data.get("high") is None:
        return Estimate(value)
    return Estimate(value, record.number("low"), record.number("high"), "tasks")


def _read_audit(run: Run) -> _Audit | None:
    record = run.folder.audit()
    if record is None:
        return None
    correlations = {
        signal: _correlation(as_record(found, f"{record.where}, signal '{signal}'"))
        for signal, found in record.get("correlations", dict, "an object").items()
    }
    return _Audit(record.get("step", int, "a whole number"), correlations)


def _audit_cells(audits: Sequence[_Audit]) -> Row:
    """Of one step's audits, one for each seed."""
    row: Row = {SEEDS: len(audits), Column("Checkpoint"): audits[0].step}
    for signal in dict.fromkeys(name for audit in audits for name in audit.correlations):
        found = [audit.correlations[signal] for audit in audits if signal in audit.correlations]
        mean = over_seeds([estimate.value for estimate in found]).within(-1, 1)
        row[Column(signal, digits=3)] = found[0] if len(found) == 1 else mean
    return row


def _audits(studies: Sequence[Study]) -> Table:
    rows = []
    for study in studies:
        for arm in study.arms:
            audits = filter(None, map(_read_audit, arm.runs))
            for of_one_step in grouped(audits, lambda audit: audit.step):
                rows.append(_heading(studies, study, arm) | _audit_cells(of_one_step))
    notes = [
        "Each kind of credit's correlation with a Monte Carlo estimate of the true advantage, on "
        "the rows that have both outcome and hindsight credit. With a peer as teacher these all "
        "come from failed episodes, which hides most of what outcome credit knows: `all_rows` in "
        "audit.json has the correlations over every sampled row.",
        *interval_notes(rows, "† One seed only: the 95% interval is over tasks."),
    ]
    return Table("audit", "Audit", rows, notes)


def make_tables(studies: Sequence[Study], baseline: str | None) -> list[Table]:
    """The tables that have rows. Each study has a table of results, with its own categories."""
    tables = []
    for number, study in enumerate(studies, 1):
        slug = "-".join(re.findall(r"[a-z0-9]+", study.title.lower()))[:60]
        name = f"results-{number}-{slug}" if len(studies) > 1 else "results"
        tables.append(results_table(name, study, baseline))
    tables.append(ablations_table(studies, baseline))
    if (diagnostics := _diagnostics(studies)).rows:
        tables += [diagnostics, _papers_diagnostics()]
    tables += [_audits(studies), _runtime(studies, baseline), runs_table(studies)]
    return [table for table in tables if table.rows]
