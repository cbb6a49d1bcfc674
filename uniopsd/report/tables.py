"""The paper's tables, and the audit's, with the intervals that the runs allow."""

import re
import statistics
from collections.abc import Callable, Iterator, Sequence

from uniopsd.files import Record, as_record
from uniopsd.report.formats import Cell, Column, Table
from uniopsd.report.intervals import Estimate, over_episodes, over_seeds, unpaired_difference
from uniopsd.report.runs import Arm, Run, Study, grouped, labelled
from uniopsd.store.run_folder import Metrics

Row = dict[Column, Cell]

# The settings on which an untrained model's evaluation depends, without and with skills.
_SHAPES_EVALUATION = (
    *("env.", "model.", "rollout.max_"),
    *("eval.split", "eval.episodes", "eval.temperature", "eval.seed"),
)
_UNTRAINED = (
    ("eval", "vanilla", _SHAPES_EVALUATION),
    ("eval_skills", "skill_prompt*", (*_SHAPES_EVALUATION, "teacher.skills", "teacher.all_skills")),
)

_STUDY, _METHOD, _SEEDS, _PAIRS = map(Column, ("Setting", "Method", "Seeds", "Pairs"))
_FINAL, _BEST = Column("Final success", 100), Column("Best success", 100)
_DIFFERENCE = Column("Difference", 100, signed=True)
_SUMMARIES = {
    "success_macro": Column("Macro mean", 100, interval=False),
    "score": Column("Mean score", 100),
}
_DIAGNOSTICS = {
    "teacher/coverage": Column("Taught (%)", 100),
    "credit/correlation": Column("Correlation", digits=3),
    "credit/disagreement": Column("Disagreement (%)", 100),
    "credit/availability": Column("Availability (%)", 100),
    "credit/mean_weight": Column("Mean weight c", digits=3),
    "credit/rescued": Column("Rescued (%)", 100),
}

_OVER_SEEDS = "Brackets hold 95% t intervals over training seeds."
_OVER_EPISODES = (
    "† One seed only, or an untrained model: the interval is over evaluation episodes, and says "
    "nothing of how another training seed would do."
)


def _mean(values: Sequence[float | None]) -> Estimate | None:
    defined = [value for value in values if value is not None]
    return over_seeds(defined) if defined else None


def _success(evaluations: Sequence[Metrics]) -> Estimate:
    """Over seeds if there are several evaluations, and otherwise over the one's episodes."""
    if len(evaluations) == 1:
        return over_episodes(evaluations[0]["success"], evaluations[0]["episodes"])
    return over_seeds([x["success"] for x in evaluations]).within(0, 1)


def _finals(arm: Arm, prefix: str = "eval") -> dict[int, Metrics]:
    """Each seed's last evaluation."""
    return {run.config.seed: x[-1] for run in arm.runs if (x := run.evaluations(prefix))}


def _difference(arm: Arm, baseline: Arm | None, prefix: str = "eval") -> Row:
    own, other = _finals(arm, prefix), _finals(baseline) if baseline else {}
    pairs = [(own[seed], other[seed]) for seed in own if seed in other]
    if not pairs:
        return {_PAIRS: 0} if other else {}
    if len(pairs) == 1:
        estimate = unpaired_difference(*(_success([x]) for x in pairs[0]))
    else:
        estimate = over_seeds([x["success"] - y["success"] for x, y in pairs]).within(-1, 1)
    return {_DIFFERENCE: estimate, _PAIRS: len(pairs)}


def _scores(evaluations: Sequence[Metrics], columns: dict[str, Column]) -> Row:
    row: Row = {column: _mean([x.get(key) for x in evaluations]) for key, column in columns.items()}
    return row | {_FINAL: _success(evaluations)}


def _untrained_rows(study: Study, columns: dict[str, Column]) -> Iterator[Row]:
    """Every run begins with the same evaluation, so it counts once, however many runs there are."""
    for prefix, name, keys in _UNTRAINED:
        starts: dict[tuple[str, ...], Metrics] = {}
        for arm in study.arms:
            for first in (
                x for run in arm.runs for x in run.evaluations(prefix) if not x["update"]
            ):
                starts.setdefault(tuple(x for x in arm.variant if x.startswith(keys)), first)
        for variant, first in starts.items():
            yield {_METHOD: labelled(name, variant)} | _scores([first], columns)


def _trained_rows(study: Study, baseline: str | None, columns: dict[str, Column]) -> Iterator[Row]:
    for arm in study.arms:
        for prefix, mark in (("eval", ""), ("eval_skills", "*")):
            if not (finals := list(_finals(arm, prefix).values())):
                continue
            best = [max(x.values()) for run in arm.runs if (x := run.series(f"{prefix}/success"))]
            yield {
                _METHOD: arm.label(mark),
                _SEEDS: len(finals),
                **_scores(finals, columns),
                **_difference(arm, study.baseline_of(arm, baseline), prefix),
                _BEST: over_seeds(best).within(0, 1),
            }


def _interval_notes(rows: Sequence[Row], otherwise: str = _OVER_EPISODES) -> list[str]:
    kinds = {cell.over for row in rows for cell in row.values() if isinstance(cell, Estimate)}
    return [_OVER_SEEDS] * ("seeds" in kinds) + [otherwise] * bool(kinds - {"seeds", ""})


def _difference_notes(rows: Sequence[Row], baseline: str | None) -> list[str]:
    if baseline is None:
        return []
    if not any(isinstance(x, Estimate) and c.signed for row in rows for c, x in row.items()):
        return [f"No finished run shares a seed with one of {baseline}, so there is no difference."]
    return [
        f"A difference is final success minus that of {baseline}, paired over the seeds that both "
        "have. If its interval holds 0, no difference was detected. Intervals are not corrected "
        "for the number of comparisons."
    ]


def _results(name: str, study: Study, baseline: str | None) -> Table:
    keys = {key for arm in study.arms for x in _finals(arm).values() for key in x}
    columns = {
        key: Column(key.removeprefix("success/"), 100, interval=False)
        for key in sorted(keys)
        if key.startswith("success/")
    } | _SUMMARIES
    rows = [*_untrained_rows(study, columns), *_trained_rows(study, baseline, columns)]
    with_skills = any(_finals(arm, "eval_skills") for arm in study.arms)
    notes = [
        "All in %, on the fixed evaluation tasks. Final is the last evaluation. Best is each run's "
        "highest, which was picked on these same tasks and so is too high.",
        *_interval_notes(rows),
        *_difference_notes(rows, baseline),
        *["* Evaluated with skills in the prompt."] * with_skills,
    ]
    order = [_METHOD, _SEEDS, *columns.values(), _FINAL, _DIFFERENCE, _PAIRS, _BEST]
    return Table(name, f"Results: {study.title}", rows, notes, order)


def _ablations(studies: Sequence[Study], baseline: str | None) -> Table:
    rows: dict[str, Row] = {}
    order = [_METHOD]
    for study in studies:
        final = Column(study.title, 100)
        difference = Column(f"{study.title}: difference", 100, signed=True)
        order += [final, difference]
        for arm in study.arms:
            if arm.finished and (finals := list(_finals(arm).values())):
                row = rows.setdefault(arm.label(), {_METHOD: arm.label()})
                row[final] = _success(finals)
                row[difference] = _difference(arm, study.baseline_of(arm, baseline)).get(
                    _DIFFERENCE
                )
    listed = list(rows.values())
    notes = ["Final success in %.", *_interval_notes(listed), *_difference_notes(listed, baseline)]
    return Table("ablations", "Ablations", listed, notes, order)


def _heading(studies: Sequence[Study], study: Study, arm: Arm) -> Row:
    title = study.title if len(studies) > 1 else None
    return {_STUDY: title, _METHOD: arm.label(), _SEEDS: len(arm.runs)}


def _per_update(run: Run, key: str) -> float | None:
    return statistics.fmean(x.values()) if (x := run.series(key)) else None


def _diagnostics(studies: Sequence[Study]) -> Table:
    rows = []
    for study in studies:
        for arm in study.arms:
            row = _heading(studies, study, arm)
            for key, column in _DIAGNOSTICS.items():
                mean = _mean([_per_update(run, key) for run in arm.runs])
                row[column] = mean and mean.within(-1 if "correlation" in key else 0, 1)
            rows += [row] * (row[_DIAGNOSTICS["credit/correlation"]] is not None)
    notes = [
        "Means over the updates at which a statistic is defined, for methods with both outcome "
        "and hindsight credit. Availability is the share of rows with both. Correlation and "
        "disagreement in sign are measured on those rows. The outcome weight c is averaged over "
        "all rows. A rescued row has fused credit but no outcome credit."
    ]
    return Table("diagnostics", "Diagnostics", rows, notes + _interval_notes(rows))


def _student_tokens(run: Run) -> float | None:
    keys = "rollout/prompt_tokens", "rollout/response_tokens"
    return sum(sum(run.series(key).values()) for key in keys) or None


_COSTS: dict[str, tuple[str, float, Callable[[Run], float | None]]] = {
    "Student tokens": ("M", 1e-6, _student_tokens),
    "Teacher time": ("s/update", 1, lambda run: _per_update(run, "time/teacher")),
    "Training time": ("s/update", 1, lambda run: _per_update(run, "time/update")),
}


def _runtime(studies: Sequence[Study], baseline: str | None) -> Table:
    rows = []
    for study in studies:
        for arm in (arm for arm in study.arms if arm.runs[0].updates):
            row, other = _heading(studies, study, arm), study.baseline_of(arm, baseline)
            for name, (unit, scale, cost) in _COSTS.items():
                own = _mean([cost(run) for run in arm.runs])
                theirs = _mean([cost(run) for run in other.runs]) if other else None
                row[Column(f"{name} ({unit})", scale, digits=2, interval=False)] = own
                # A method without a teacher spends microseconds there, which make no yardstick.
                if own and theirs and round(theirs.value * scale, 2):
                    row[Column(f"{name} saved (%)", 100)] = Estimate(1 - own.value / theirs.value)
            rows.append(row)
    notes = [
        "Means over seeds. Student tokens are all prompt and response tokens of the training rows. "
        "Times are wall-clock, with compilation but without evaluation and checkpoints. They "
        "compare only between runs on equal, idle hardware.",
        *[f"Savings are relative to {baseline}."] * (baseline is not None),
    ]
    return Table("runtime", "Runtime", rows, notes)


def _read_audit(run: Run) -> tuple[int, dict[str, Estimate]] | None:
    """The audited checkpoint, and each signal's correlation with the true advantage."""
    if (audit := run.folder.audit()) is None:
        return None

    def estimate(record: Record) -> Estimate:
        if record.data.get("low") is None or record.data.get("high") is None:
            return Estimate(record.number("value"))
        return Estimate(
            record.number("value"), record.number("low"), record.number("high"), "tasks"
        )

    signals = audit.get("correlations", dict, "an object").items()
    estimates = {
        name: estimate(as_record(x, f"{audit.where}, signal '{name}'")) for name, x in signals
    }
    return audit.get("step", int, "a whole number"), estimates


def _audit(studies: Sequence[Study]) -> Table:
    rows = []
    for study in studies:
        for arm in study.arms:
            for audits in grouped(filter(None, map(_read_audit, arm.runs)), lambda x: x[0]):
                row = _heading(studies, study, arm)
                row |= {_SEEDS: len(audits), Column("Checkpoint"): audits[0][0]}
                for signal in dict.fromkeys(name for _, signals in audits for name in signals):
                    found = [signals[signal] for _, signals in audits if signal in signals]
                    mean = over_seeds([x.value for x in found]).within(-1, 1)
                    row[Column(signal, digits=3)] = found[0] if len(found) == 1 else mean
                rows.append(row)
    notes = [
        "Each kind of credit's correlation with a Monte Carlo estimate of the true advantage, on "
        "the rows that have both outcome and hindsight credit. With a peer as teacher these all "
        "come from failed episodes, which hides most of what outcome credit knows: `all_rows` in "
        "audit.json has the correlations over every sampled row.",
        *_interval_notes(rows, "† One seed only: the 95% interval is over tasks."),
    ]
    return Table("audit", "Audit", rows, notes)


def _runs(studies: Sequence[Study]) -> Table:
    rows: list[Row] = []
    for run in (run for study in studies for arm in study.arms for run in arm.runs):
        row: Row = {
            Column("Folder"): str(run.folder.path),
            _METHOD: run.config.method,
            Column("Seed"): run.config.seed,
            Column("Updates"): run.updates,
            Column("Finished"): "yes" if run.finished else "no",
        }
        if success := run.series("eval/success"):
            best = max(success, key=success.__getitem__)
            row |= {_FINAL: Estimate(success[max(success)]), _BEST: Estimate(success[best])}
            row[Column("Best at update")] = best
        rows.append(row)
    return Table("runs", "Runs", rows, ["Success in %."])


def make_tables(studies: Sequence[Study], baseline: str | None) -> list[Table]:
    """The tables that have rows. Each study has a table of results, with its own categories."""
    tables = []
    for number, study in enumerate(studies, 1):
        slug = "-".join(re.findall(r"[a-z0-9]+", study.title.lower()))[:60]
        name = f"results-{number}-{slug}" if len(studies) > 1 else "results"
        tables.append(_results(name, study, baseline))
    tables += [_ablations(studies, baseline), _diagnostics(studies), _audit(studies)]
    tables += [_runtime(studies, baseline), _runs(studies)]
    return [table for table in tables if table.rows]
