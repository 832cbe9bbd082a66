"""The end of a run: its results, and the files that they are kept in."""

from dataclasses import replace

import pandas as pd

from calibrate.analysis.fit.best import chosen_fit, write_best_sets
from calibrate.analysis.fit.draws import cost_of_draws, draw
from calibrate.analysis.fit.estimates import has_estimates, parameter_estimates
from calibrate.analysis.results import Results, gather_results
from calibrate.experiment.run_folder.folder import Run
from calibrate.formats.tables import write_table
from calibrate.loss.scorer import OK
from calibrate.workers import Pool

# Draws are made unasked only if they add no more than this share to the cost of the searches.
_DRAWS_SHARE = 0.25


def conclude(run: Run, pool: Pool) -> Results:
    """Gather the results, and write the best sets and ranking.csv."""
    results = gather_results([run])
    pairs = zip(results.ranking["rules"], results.ranking["weights"], strict=True)
    files = [write_best_sets(run, *pair) for pair in pairs]
    results = replace(results, ranking=results.ranking.assign(best_file=files))
    write_table(results.ranking, run.folder / "ranking.csv")
    if has_estimates(run):
        return replace(results, estimates=parameter_estimates(run, pool))
    return results


def draw_if_cheap(run: Run, pool: Pool, ranking: pd.DataFrame, *, progress: bool) -> None:
    """Give the report of a long run of stands its winner's intervals and bands."""
    if run.study.stands:
        fit = chosen_fit(run, ranking, None, None)
        searched = ranking["evaluations"].sum() * max(len(run.study.folds), 1)
        if fit.evaluation.score.status == OK and cost_of_draws(run, fit) <= _DRAWS_SHARE * searched:
            draw(run, pool, fit, None, progress=progress)
