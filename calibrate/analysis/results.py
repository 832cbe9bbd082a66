"""The answer of one run, or of several on the same targets."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import pandas as pd

from calibrate.analysis.ranking import usefulness
from calibrate.analysis.ranking.replicates import replicate_table
from calibrate.analysis.ranking.table import rank, verdict
from calibrate.errors import InputError
from calibrate.experiment.run_folder.folder import Run


@dataclass(frozen=True, eq=False, kw_only=True)
class Results:
    """What `run` and `compare` find.

    Attributes
    ----------
    verdicts : for each weight set, what the data supports
    ranking : a row for each weight set and combination, best first within a weight set
    usefulness : what each rule is worth, by term (the paper's Tables 2 and 4)
    additions : what adding rules to an elongation rule is worth (its Table 3)
    replicates : a row for each search
    weights : the weight of each term in each set
    notes : what to know before trusting the rest
    estimates : from `run` by least squares, each parameter with its standard error or interval
    """

    verdicts: Mapping[str, str]
    ranking: pd.DataFrame
    usefulness: pd.DataFrame
    additions: pd.DataFrame
    replicates: pd.DataFrame
    weights: Mapping[str, Mapping[str, float]]
    notes: Sequence[str]
    estimates: pd.DataFrame | None = None


def gather_results(runs: Sequence[Run]) -> Results:
    """Runs with other seeds add replicates; runs of other combinations add rows."""
    weights, baskets = _common_ground(runs)
    terms = runs[0].study.scorer.terms
    tables = [replicate_table(run) for run in runs]
    notes = [note for run, table in zip(runs, tables, strict=True) for note in _notes(run, table)]
    if all(table.empty for table in tables):
        raise InputError(
            f"{runs[0].folder}: no search has scored a tree yet; run the experiment first"
        )
    replicates = pd.concat([table for table in tables if not table.empty], ignore_index=True)
    # The same search in two folders counts once, at its longer budget.
    longest_first = replicates.sort_values("evaluations", ascending=False, kind="stable")
    replicates = longest_first.drop_duplicates(
        ["rules", "weights", "seed", "replicate"]
    ).sort_index()

    rankings, verdicts = [], {}
    by_rule: list[dict[str, Any]] = []
    by_addition: list[dict[str, Any]] = []
    for name, own in replicates.groupby("weights", sort=False):
        # A search cut short counts only for a combination that has no whole one.
        own = own[own["finished"] | ~own.groupby("rules")["finished"].transform("any")]
        ranking, levels = rank(own, terms)
        rankings.append(ranking)
        verdicts[name] = verdict(
            ranking, levels, own, finished=all(map(_is_complete, runs, tables))
        )
        rows = usefulness.rule_usefulness(ranking, levels, baskets, terms)
        by_rule += [{"weights": name} | row for row in rows]
        rows = usefulness.addition_usefulness(ranking, levels, baskets)
        by_addition += [{"weights": name} | row for row in rows]
    return Results(
        verdicts=verdicts,
        ranking=pd.concat(rankings, ignore_index=True),
        usefulness=pd.DataFrame(by_rule, columns=usefulness.RULE_COLUMNS),
        additions=pd.DataFrame(by_addition, columns=usefulness.ADDITION_COLUMNS),
        replicates=replicates.reset_index(drop=True),
        weights={name: {term: weights[name].get(term, 0.0) for term in terms} for name in verdicts},
        notes=list(dict.fromkeys(notes)),
    )


def _planned_searches(run: Run) -> int:
    return len(run.study.spaces) * len(run.study.weights) * run.study.settings.search.replicates


def _is_complete(run: Run, table: pd.DataFrame) -> bool:
    return len(table) == _planned_searches(run) and bool(table["finished"].all())


def _notes(run: Run, table: pd.DataFrame) -> list[str]:
    notes = list(run.study.notes)
    if simulated := sum(target.simulated for target in run.study.targets):
        notes.insert(
            0, f"{simulated} of {len(run.study.targets)} targets are simulated, not measured"
        )
    if not _is_complete(run, table):
        finished = int(table["finished"].sum()) if len(table) else 0
        notes.insert(
            0, f"the run is unfinished: {finished} of {_planned_searches(run)} searches have ended"
        )
    elif not table["rescored"].all():
        notes.append("some best fits are not rescored, so their losses may be lucky ones")
    if len(table) and (lifeless := table.loc[table["best_status"] != "ok", "rules"].unique()).size:
        notes.append(f"some searches of {', '.join(lifeless)} grew no tree that met every target")
    if len(table) and table["failed"].any():
        message = run.store.commonest_failure()
        notes.append(f"{table['failed'].sum()} evaluations failed, most often with {message}")
    return notes


def _common_ground(
    runs: Sequence[Run],
) -> tuple[dict[str, Mapping[str, float]], dict[str, Mapping[str, str]]]:
    """The weight sets and combinations of all runs, if their losses are comparable."""

    def question(run: Run) -> Any:
        loss = run.study.settings.loss.model_dump(exclude={"weights"})
        return loss, [
            (target.age, target.values, target.by_longest_path) for target in run.study.targets
        ]

    first = runs[0]
    weights: dict[str, Mapping[str, float]] = {}
    fitted: dict[str, Run] = {}
    for run in runs:
        if question(run) != question(first):
            raise InputError(
                f"{run.folder}: has other targets or loss settings than {first.folder}, "
                "so their losses cannot be ranked together; compare each by itself"
            )
        for name, own in run.weights().items():
            if any(
                weights.setdefault(name, own).get(term) != own.get(term)
                for term in run.study.scorer.terms
            ):
                raise InputError(
                    f"{run.folder}: its weights '{name}' differ from those of an earlier folder; "
                    "give both experiments one table of weights"
                )
        for rules, space in run.study.spaces.items():
            other = fitted.setdefault(rules, run)
            searched = [
                (each.study.spaces[rules], space.free and each.study.settings.search.method)
                for each in (other, run)
            ]
            if searched[0] != searched[1]:
                raise InputError(
                    f"{run.folder}: fits {rules} with another method, bounds or fixed values than "
                    f"{other.folder}, so they are not replicates; compare each by itself"
                )
    return weights, {rules: run.study.spaces[rules].baskets for rules, run in fitted.items()}
