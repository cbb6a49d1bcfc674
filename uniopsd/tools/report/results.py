"""The tables of results: the paper's Table 1, the ablations, and each run's own scores."""

import re
from collections.abc import Iterator, Sequence
from statistics import fmean

from uniopsd.evaluation.estimates import mean_difference, mean_over_tasks
from uniopsd.evaluation.intervals import Estimate, over_episodes, over_seeds, unpaired_difference
from uniopsd.evaluation.pairing import Pair, Unpaired, pair_tasks
from uniopsd.store.outcomes import metric_key
from uniopsd.tools.report.formats import Column, Row, SeedMean, Table
from uniopsd.tools.report.notes import difference_notes, interval_notes
from uniopsd.tools.report.runs import Arm, Evaluation, Run, Study, labelled

# The settings on which the evaluation of a model that has had no RL depends.
_SHAPES_FIRST_EVALUATION = (
    *("env.", "model.", "imitate.", "rollout.max_", "rollout.constrain", "rollout.stop"),
    *("rollout.system_prompt", "rollout.thoughts", "eval.split", "eval.episodes", "eval.tasks"),
    *("eval.temperature", "eval.top_", "eval.seed"),
)
_SHAPES_SKILLS = "teacher.skills", "teacher.all_skills"

METHOD = Column("Method")
SEEDS = Column("Seeds")
_PAIRS = Column("Pairs")


def _column(name: str, metric: str, signed: bool = False, interval: bool = True) -> Column:
    """Success is shown in %, and any other metric as it is."""
    if metric == "success":
        return Column(name, scale=100, signed=signed, interval=interval)
    return Column(name, digits=3, signed=signed, interval=interval)


def _final_column(metric: str) -> Column:
    return _column(f"Final {metric}", metric)


def _best_column(metric: str) -> Column:
    return _column(f"Best {metric}", metric)


def mean_over_seeds(values: Sequence[float | None]) -> Estimate | None:
    defined = [value for value in values if value is not None]
    return SeedMean.of(defined) if defined else None


def _success_over_episodes(evaluations: Sequence[Evaluation]) -> Estimate:
    rate = fmean(evaluation.metrics["success"] for evaluation in evaluations)
    return over_episodes(rate, evaluations[0].metrics["episodes"])


def _score(evaluations: Sequence[Evaluation], metric: str) -> Estimate | None:
    """The mean over seeds. Where they give no interval, it is over episodes or tasks instead."""
    mean = mean_over_seeds([evaluation.value(metric) for evaluation in evaluations])
    if mean is None:
        return None
    if metric == "success":
        return mean.within(0, 1) if mean.over else _success_over_episodes(evaluations)
    outcomes = evaluations[0].outcomes
    if mean.over or outcomes is None:
        return mean
    return mean_over_tasks(outcomes.episodes, metric) or mean


def _final_evaluations(arm: Arm, prefix: str = "eval") -> dict[int, Evaluation]:
    """Each seed's last evaluation."""
    evaluations = {run.config.seed: run.evaluations(prefix) for run in arm.runs}
    return {seed: found[-1] for seed, found in evaluations.items() if found}


def _shared_tasks(own: Evaluation, baseline: Evaluation, metric: str) -> list[Pair]:
    if own.outcomes is None or baseline.outcomes is None:
        return []
    try:
        return pair_tasks(baseline.outcomes, own.outcomes, metric, warn=lambda message: None)
    except Unpaired:
        return []


def _seed_difference(own: Evaluation, baseline: Evaluation, metric: str) -> Estimate | None:
    """One seed's difference. Runs on other tasks are compared on those that they share."""
    value, baseline_value = own.value(metric), baseline.value(metric)
    if value is None or baseline_value is None:
        return None
    alike = own.run.has_tasks_of(baseline.run)
    if alike and metric == "success":
        rates = _success_over_episodes([own]), _success_over_episodes([baseline])
        return unpaired_difference(*rates)
    if pairs := _shared_tasks(own, baseline, metric):
        return mean_difference(pairs, metric)
    return Estimate(value - baseline_value) if alike else None


def _difference(
    arm: Arm, baseline: Arm | None, metric: str, prefix: str = "eval"
) -> tuple[Estimate | None, int | None]:
    """The final score less the baseline's, and the number of seeds that it is paired over."""
    own = _final_evaluations(arm, prefix)
    other = _final_evaluations(baseline) if baseline else {}
    if not other:
        return None, None
    found = (_seed_difference(own[seed], other[seed], metric) for seed in own if seed in other)
    by_seed = [difference for difference in found if difference is not None]
    if not by_seed:
        return None, 0
    mean = over_seeds([difference.value for difference in by_seed])
    if not mean.over:  # There is one seed, or all agree.
        return by_seed[0], len(by_seed)
    return (mean.within(-1, 1) if metric == "success" else mean), len(by_seed)


def _detail_columns(study: Study) -> dict[str, Column]:
    """The columns beside the final score, by the name of their metric."""
    finals = [found for arm in study.arms for found in _final_evaluations(arm).values()]
    keys = sorted({key for evaluation in finals for key in evaluation.metrics})
    columns = {}
    for key in keys:
        if part := re.fullmatch(f"env/(.+)/{re.escape(metric_key(study.metric))}", key):
            columns[key] = _column(f"{part[1]}: {study.metric}", study.metric, interval=False)
        elif key.startswith("success/"):
            columns[key] = _column(key.removeprefix("success/"), "success", interval=False)
    columns["success_macro"] = _column("Macro mean", "success", interval=False)
    if study.metric == "success":
        columns["score"] = Column("Mean score", scale=100)
    else:
        columns["success"] = _column("Success", "success", interval=False)
    return columns


def _scores(evaluations: Sequence[Evaluation], metric: str, details: dict[str, Column]) -> Row:
    row: Row = {_final_column(metric): _score(evaluations, metric)}
    for key, column in details.items():
        row[column] = mean_over_seeds([evaluation.metrics.get(key) for evaluation in evaluations])
    return row


def _starts(study: Study, with_skills: bool) -> dict[str, list[Evaluation]]:
    """The evaluations at update 0 by the name of their row, one for each seed."""
    prefix = "eval_skills" if with_skills else "eval"
    relevant = _SHAPES_FIRST_EVALUATION + (_SHAPES_SKILLS if with_skills else ())
    starts: dict[str, dict[int, Evaluation]] = {}
    for arm in study.arms:
        details = [setting for setting in arm.variant if setting.startswith(relevant)]
        for run in arm.runs:
            evaluations = run.evaluations(prefix)
            if not evaluations or evaluations[0].update != 0:
                continue
            name = "skill_prompt*" if with_skills else "vanilla"
            if run.config.imitate.first:
                name = "warm start*" if with_skills else "warm start"
            by_seed = starts.setdefault(labelled(name, details), {})
            by_seed.setdefault(run.config.seed, evaluations[0])
    return {label: list(by_seed.values()) for label, by_seed in starts.items()}


def _starting_rows(study: Study, details: dict[str, Column]) -> Iterator[Row]:
    """A model that all runs start from counts once. Starts that differ by seed are averaged."""
    for with_skills in (False, True):
        for label, evaluations in _starts(study, with_skills).items():
            first = evaluations[0]
            scores = {evaluation.value(study.metric) for evaluation in evaluations}
            if first.run.config.imitate.first or len(scores) > 1:
                row: Row = {METHOD: label, SEEDS: len(evaluations)}
                yield row | _scores(evaluations, study.metric, details)
            else:
                yield {METHOD: label} | _scores([first], study.metric, details)


def _best(arm: Arm, metric: str, prefix: str) -> Estimate | None:
    series = [run.series(f"{prefix}/{metric_key(metric)}") for run in arm.runs]
    mean = mean_over_seeds([max(scores.values(), default=None) for scores in series])
    return mean.within(0, 1) if mean and metric == "success" else mean


def results_table(name: str, study: Study, baseline: str | None) -> Table:
    metric = study.metric
    details = _detail_columns(study)
    difference_column = _column("Difference", metric, signed=True)
    rows = list(_starting_rows(study, details))
    for arm in study.arms:
        for prefix, mark in (("eval", ""), ("eval_skills", "*")):
            finals = list(_final_evaluations(arm, prefix).values())
            if not finals:
                continue
            difference, pairs = _difference(arm, study.baseline_of(arm, baseline), metric, prefix)
            rows.append(
                {
                    METHOD: arm.label(mark),
                    SEEDS: len(finals),
                    **_scores(finals, metric, details),
                    difference_column: difference,
                    _PAIRS: pairs,
                    _best_column(metric): _best(arm, metric, prefix),
                }
            )
    units = "All in %" if metric == "success" else f"Success in %, and {metric} as logged"
    notes = [
        f"{units}, on the fixed evaluation tasks. Final is the last evaluation. Best is each run's "
        "highest, which was picked on these same tasks and so is too high.",
        *interval_notes(rows),
        *difference_notes(rows, baseline),
    ]
    if any(_final_evaluations(arm, "eval_skills") for arm in study.arms):
        notes.append("* Evaluated with skills in the prompt.")
    order = [METHOD, SEEDS, *details.values(), _final_column(metric), difference_column, _PAIRS]
    return Table(name, f"Results: {study.title}", rows, notes, [*order, _best_column(metric)])


def _units_note(studies: Sequence[Study]) -> str:
    others = sorted({study.metric for study in studies} - {"success"})
    return f"Success is in %, and {' and '.join(others)} as logged." if others else "Success in %."


def ablations_table(studies: Sequence[Study], baseline: str | None) -> Table:
    by_label: dict[str, Row] = {}
    order = [METHOD]
    for study in studies:
        title = study.title if study.metric == "success" else f"{study.title}: {study.metric}"
        final_column = _column(title, study.metric)
        difference_column = _column(f"{study.title}: difference", study.metric, signed=True)
        order += [final_column, difference_column]
        for arm in study.arms:
            finals = list(_final_evaluations(arm).values())
            if arm.finished and finals:
                row = by_label.setdefault(arm.label(), {METHOD: arm.label()})
                row[final_column] = _score(finals, study.metric)
                other = study.baseline_of(arm, baseline)
                row[difference_column], _ = _difference(arm, other, study.metric)
    rows = list(by_label.values())
    notes = ["Final scores.", _units_note(studies), *interval_notes(rows)]
    return Table("ablations", "Ablations", rows, notes + difference_notes(rows, baseline), order)


def _run_row(run: Run, metric: str) -> Row:
    row: Row = {
        Column("Folder"): str(run.folder.path),
        METHOD: run.config.method,
        Column("Seed"): run.config.seed,
        Column("Updates"): run.updates,
        Column("Finished"): "yes" if run.finished else "no",
    }
    if scores := run.series(f"eval/{metric_key(metric)}"):
        best_update = max(scores, key=scores.__getitem__)
        row[_final_column(metric)] = Estimate(scores[max(scores)])
        row[_best_column(metric)] = Estimate(scores[best_update])
        row[Column("Best at update")] = best_update
    return row


def runs_table(studies: Sequence[Study]) -> Table:
    rows = [_run_row(run, study.metric) for study in studies for run in study.runs]
    return Table("runs", "Runs", rows, [_units_note(studies)])
