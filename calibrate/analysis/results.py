"""The answer of one run, or of several on the same targets."""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import pandas as pd

from calibrate import notebook
from calibrate.analysis.fit import agreement, validation
from calibrate.analysis.fit.crown import profile_table
from calibrate.analysis.fit.misfit import judge
from calibrate.analysis.notes import (
    UNFINISHED,
    notes_on_run,
    notes_on_winner,
    opening_warning,
    warning_on_scans,
)
from calibrate.analysis.ranking import usefulness
from calibrate.analysis.ranking.baskets import basket_sentences, basket_table
from calibrate.analysis.ranking.follow_up import leading_fits, saved_follow_up
from calibrate.analysis.ranking.joining import common_weights, told_apart
from calibrate.analysis.ranking.replicates import Replicate, read_replicates
from calibrate.analysis.ranking.table import Candidate, Ranking, rank
from calibrate.analysis.ranking.verdict import verdict
from calibrate.errors import InputError
from calibrate.experiment.run_folder.run import Run

_Tables = dict[str, list[pd.DataFrame]]
_MOST_PROFILES = 3
_SHOWN = ("rules", "loss", "loss_low", "loss_high", "held_out_loss", "chance_best", "among_best")


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class Results:
    """What `run` and `compare` find.

    Attributes
    ----------
    verdicts
        For each weight set, what the data supports.
    ranking
        A row for each weight set and combination, best first within a weight set.
    usefulness
        What each rule is worth, by term (the paper's Tables 2 and 4).
    additions
        What adding rules to an elongation rule is worth (its Table 3).
    replicates
        A row for each search.
    weights
        The weight of each term in each set.
    notes
        What to know before trusting the rest.
    estimates
        From `run` by least squares, each parameter with its standard error or interval.
    agreement
        For each weight set, whether its first combination fits the measurements.
    fit
        Each combination's error and bias in each measurement, beside the sampling error.
    means
        Each measured mean, beside the first combination's fitted and held-out values.
    validation
        With `validation = "stand"`, held-out errors beside those of a plain regression.
    sites
        With stands, the site quality that each combination gives each of them.
    baskets
        Each rule that has alternatives, and whether it remains among the best.
    crown
        The crown from the top down, as measured and as the leading combinations grow it.
    """

    verdicts: Mapping[str, str]
    ranking: pd.DataFrame
    usefulness: pd.DataFrame
    additions: pd.DataFrame
    replicates: pd.DataFrame
    weights: Mapping[str, Mapping[str, float]]
    notes: Sequence[str]
    estimates: pd.DataFrame | None = None
    agreement: Mapping[str, str] = field(default_factory=dict)
    fit: pd.DataFrame | None = None
    means: pd.DataFrame | None = None
    validation: pd.DataFrame | None = None
    sites: pd.DataFrame | None = None
    baskets: pd.DataFrame = field(default_factory=pd.DataFrame)
    crown: pd.DataFrame | None = None

    def __repr__(self) -> str:
        parts = [
            f"{self._whole_verdict(name)}\n{self._shown(name).to_string(index=False)}"
            for name in self.verdicts
        ]
        return "\n".join([*parts, *(f"Note: {note}." for note in self.notes)])

    def _repr_html_(self) -> str:
        parts = [
            notebook.paragraph(self._whole_verdict(name)) + self._shown(name).to_html(index=False)
            for name in self.verdicts
        ]
        return "".join(parts) + notebook.bullets(f"Note: {note}." for note in self.notes)

    def _whole_verdict(self, weights: str) -> str:
        return f"Weights {weights}: {whole_verdict(self, weights)}"

    def _shown(self, weights: str) -> pd.DataFrame:
        rows = self.ranking[self.ranking["weights"] == weights].filter(_SHOWN)
        return rows.dropna(axis="columns", how="all")


def whole_verdict(results: Results, weights: str) -> str:
    """The verdict, opened by whether the model fits even where it does."""
    agreement, verdict = results.agreement.get(weights, ""), results.verdicts[weights]
    return verdict if verdict.startswith(agreement) else f"{agreement} {verdict}"


def gather_results(runs: Sequence[Run]) -> Results:
    """Runs with other seeds add replicates; other combinations or ways of fitting add rows."""
    weights, study = common_weights(runs), runs[0].study
    by_run = [read_replicates(run) for run in runs]
    if not any(by_run):
        raise InputError(
            f"{runs[0].folder}: no search has scored a tree yet; run the experiment first"
        )
    notes = [note for own in map(notes_on_run, runs, by_run) for note in own]
    finished = all(note.code != UNFINISHED for note in notes)
    named, on_ways = told_apart([each for own in by_run for each in own])
    replicates, notes = _each_once(named), on_ways + notes
    # What a rule is worth cannot be told from what the ways of fitting are worth.
    spaces = [] if on_ways else [pair for run in runs for pair in run.study.spaces.items()]
    baskets = {rules: space.baskets for rules, space in spaces}

    verdicts, agreements, warning = {}, {}, opening_warning(notes)
    tables: _Tables = defaultdict(list)
    for name in dict.fromkeys(each.row["weights"] for each in replicates):
        ranking = rank([each for each in replicates if each.row["weights"] == name], weights[name])
        tables["ranking"].append(ranking.table)
        _add_usefulness(tables, ranking, baskets)
        for candidate in ranking.candidates:
            _add_errors(tables, candidate)
        winner, opening, closing, fits = ranking.candidates[0], warning, "", False
        by_basket = basket_table(ranking.table, baskets)
        tables["baskets"].append(by_basket.assign(weights=name)[["weights", *by_basket]])
        _add_profiles(tables, ranking, by_basket)
        notes += notes_on_winner(winner)
        if (means := _means_of(winner)) is not None:
            values = winner.best.best.evaluation.values
            own = winner.best.run.study
            agreement, fits = judge(own, winner.rules, values, means, winner.is_settled)
            agreements[name] = f"{warning} {agreement}".strip()
            opening = "" if fits and not warning else agreements[name]
            if (held_out := _held_out_means(winner, means)) is not None:
                closing = validation.which_predicts_better(winner.name, held_out)
                keys = ["stand", "age", "measurement"]
                lengths = held_out[held_out["measurement"] == validation.CROWN_LENGTH]
                means = pd.concat([means, lengths[means.columns]], ignore_index=True)
                means = means.merge(held_out[[*keys, "regression"]], how="left", on=keys)
            shown = means.drop(columns=["size", "usual_error", "scan_error"])
            tables["means"].append(_labelled(shown, winner))
        on_rules = [*basket_sentences(by_basket, fits=fits)]
        # With one basket, the ranking has said it all.
        on_rules *= by_basket["basket"].nunique() > 1 or not by_basket["among_best"].all()
        sentences = [opening, verdict(ranking, on_rules, finished=finished)]
        sentences += [*_followed_up(winner, by_basket), closing]
        verdicts[name] = " ".join(filter(None, [*sentences, warning_on_scans(study)]))
    terms = study.loss.terms
    return Results(
        verdicts=verdicts,
        agreement=agreements,
        replicates=pd.DataFrame(each.row for each in replicates),
        weights={name: {term: weights[name].get(term, 0.0) for term in terms} for name in verdicts},
        notes=list(dict.fromkeys(map(str, notes))),
        **{name: pd.concat(own, ignore_index=True) for name, own in tables.items()},
    )


def _followed_up(winner: Candidate, by_basket: pd.DataFrame) -> Iterator[str]:
    run, weights = winner.best.run, winner.best.row["weights"]
    if set(by_basket["best_combination"]) <= run.study.spaces.keys():
        fits = leading_fits(run, weights, winner.rules, by_basket)
        if found := saved_follow_up(run, weights, fits):
            yield from found.sentences(winner.name, weights)


def _add_profiles(tables: _Tables, ranking: Ranking, by_basket: pd.DataFrame) -> None:
    """For the first combination, and for the best with each other rule of the main basket."""
    main = by_basket[by_basket["basket"].isin(by_basket["basket"][:1])]
    leading = {ranking.candidates[0].name, *main["best_combination"][:_MOST_PROFILES]}
    for candidate in ranking.candidates:
        means = _means_of(candidate) if candidate.name in leading else None
        if means is not None and len(profile := profile_table(means)):
            tables["crown"].append(_labelled(profile, candidate))


def _each_once(replicates: Sequence[Replicate]) -> list[Replicate]:
    """The same search in two folders counts once, at its longer budget."""
    kept: dict[tuple[Any, ...], Replicate] = {}
    for each in replicates:
        key = tuple(each.row[name] for name in ("rules", "weights", "seed", "replicate"))
        kept[key] = max(kept.get(key, each), each, key=lambda one: one.row["evaluations"])
    return list(kept.values())


def _labelled(table: pd.DataFrame, candidate: Candidate) -> pd.DataFrame:
    labels = {"rules": candidate.name, "weights": candidate.best.row["weights"]}
    return table.assign(**labels)[[*labels, *table.columns]]


def _add_usefulness(tables: _Tables, ranking: Ranking, baskets: usefulness.Baskets) -> None:
    terms = ranking.candidates[0].best.run.study.loss.terms
    judged = pd.DataFrame([each.terms for each in ranking.judged], columns=terms)
    judged = judged.assign(loss=ranking.evidence.loss, rules=ranking.table["rules"])
    evidence = ranking.evidence if ranking.has_intervals else None
    for name, columns, rows in (
        (
            "usefulness",
            usefulness.RULE_COLUMNS,
            usefulness.rule_usefulness(judged, evidence, baskets, terms),
        ),
        (
            "additions",
            usefulness.ADDITION_COLUMNS,
            usefulness.addition_usefulness(judged, evidence, baskets),
        ),
    ):
        labelled = [{"weights": ranking.table["weights"][0]} | row for row in rows]
        tables[name].append(pd.DataFrame(labelled, columns=columns))


def _means_of(candidate: Candidate) -> pd.DataFrame | None:
    if (simulated := candidate.best.fitted.simulated) is None:
        return None
    held_out = candidate.held_out[0].simulated if candidate.held_out else None
    return agreement.mean_table(candidate.best.run.study, simulated, held_out)


def _held_out_means(candidate: Candidate, means: pd.DataFrame) -> pd.DataFrame | None:
    study = candidate.best.run.study
    if study.settings.search.validation != "stand" or not candidate.held_out:
        return None
    rows = validation.held_out_means(study, means)
    return rows if rows["stand"].nunique() > 1 else None


def _add_errors(tables: _Tables, candidate: Candidate) -> None:
    if (means := _means_of(candidate)) is not None:
        tables["fit"].append(_labelled(agreement.error_table(means), candidate))
        if (held_out := _held_out_means(candidate, means)) is not None:
            tables["validation"].append(_labelled(validation.validation_table(held_out), candidate))
    study, sites = candidate.best.run.study, candidate.best.best.evaluation.score.sites
    if study.site and sites is not None:
        table = pd.DataFrame({"stand": study.loss.individuals, study.site.parameter: sites})
        tables["sites"].append(_labelled(table, candidate))
