"""A diagnosis in sentences."""

from collections.abc import Iterator

import pandas as pd

from calibrate.analysis.diagnostics.diagnosis import Diagnosis
from calibrate.analysis.diagnostics.probing import Probed
from calibrate.analysis.diagnostics.sensitivity import NOISE
from calibrate.experiment.run_folder.attempts import JITTER
from calibrate.loss.score import FAILED, OK, Score
from calibrate.words import listed

LOOSE, FIRM = 0.8, 0.25  # The share of its bounds that a parameter's equally good fits span.
_CLEAR_GAIN = 0.2
_MOST_PAIRS = 5


def findings(diagnosis: Diagnosis, best: Score, jittered: Probed) -> list[str]:
    table = diagnosis.parameters
    names = [
        f"{name} ({symbol})" if symbol else name
        for name, symbol in zip(table["parameter"], table["symbol"], strict=True)
    ]
    table = table.assign(name=names).set_index("parameter")
    return [
        *_robustness(diagnosis, best, jittered),
        *(
            f"The rule {rule} never acted in the fitted tree, so this fit is no evidence for it."
            for rule, count in diagnosis.acted.items()
            if not count
        ),
        *_identifiability(table),
        *_trade_offs(diagnosis.trade_offs, table["name"]),
        *_sensitivity(diagnosis, table["name"]),
    ]


def _robustness(diagnosis: Diagnosis, best: Score, jittered: Probed) -> Iterator[str]:
    if best.status != OK:
        yield (
            f"The fitted tree is {best.status} ({best.message}), so what follows describes a "
            "failure to fit. Widen the bounds or raise evaluations."
        )
    margin = diagnosis.equal_loss - diagnosis.loss
    lucky = diagnosis.loss - best.loss > max(margin, _CLEAR_GAIN * diagnosis.loss)
    yield (
        f"Moving every parameter by about {JITTER:.1%} of its bounds takes the loss from "
        f"{best.loss:.3g} to {diagnosis.loss:.3g}, give or take {diagnosis.loss_spread:.2g}"
        f"{', so the best loss is a lucky spike' * lucky}. "
        f"A loss of up to {diagnosis.equal_loss:.3g} counts as equally good."
    )
    if best.status == OK and (lost := int((~jittered.grown).sum())):
        yield f"The fit is fragile: {lost} of those {len(jittered.losses)} trees did not grow."
    lowest = diagnosis.equal_fits.iloc[:, 0].min()
    if best.loss - lowest > max(margin, _CLEAR_GAIN * best.loss):
        yield (
            f"The diagnosis came upon a loss of {lowest:.3g}, so the searches stopped short of "
            "the best fit, and the ranges may be too wide. Raise evaluations."
        )


def _identifiability(table: pd.DataFrame) -> Iterator[str]:
    is_scale = table["absorbed_by"] != ""
    for row in table[is_scale].to_dict("records"):
        yield (
            f"{row['name']} is only a scale: its product with {row['absorbed_by']} stays the "
            "same, and nothing that was measured follows it. It need not be fitted."
        )
    table = table[~is_scale]
    flat, shaped = table[table["flat"]], table[~table["flat"]]
    if len(flat):
        yield f"Near this fit the loss has no trend along {listed(flat['name'])}."
    if len(loose := shaped[shaped["share_of_bounds"] >= LOOSE]):
        yield (
            f"The targets do not determine {listed(loose['name'])}: equally good fits span "
            f"{LOOSE:.0%} of the bounds or more."
        )
    if len(firm := shaped[shaped["share_of_bounds"] <= FIRM]):
        yield (
            f"The equally good fits that were found hold {listed(firm['name'])} within "
            f"{FIRM:.0%} of the bounds."
        )
    for row in shaped[shaped["at_bound"] != ""].to_dict("records"):
        side = row["at_bound"]
        yield (
            f"{row['name']} is at its {side} bound, {row[f'{side}_bound']:g}; widen the bounds "
            "if a value beyond it is plausible."
        )


def _trade_offs(pairs: pd.DataFrame, names: pd.Series) -> Iterator[str]:
    for first, second, correlation in pairs.head(_MOST_PAIRS).itertuples(index=False):
        yield (
            f"{names[first]} and {names[second]} trade off: among equally good fits, one "
            f"{'rises' if correlation > 0 else 'falls'} as the other rises "
            f"(rank correlation {correlation:.2f})."
        )
    if len(pairs) > _MOST_PAIRS:
        yield f"{len(pairs) - _MOST_PAIRS} more pair(s) trade off less closely."


def _sensitivity(diagnosis: Diagnosis, names: pd.Series) -> Iterator[str]:
    table, outcomes = diagnosis.sensitivity.set_index("parameter"), diagnosis.outcomes
    is_clear = table["low"] > table.loc[NOISE, "high"]
    strong = table.index[is_clear.cummin()]  # A small, sure effect never passes a large one.
    if len(strong):
        yield f"Over the whole bounds, the loss is most sensitive to {listed(names[strong[:3]])}."
    else:
        yield "The largest effect does not stand clear of that of jitter; more samples may show it."
    ended = [
        f"{count} {status}" for status, count in outcomes.items() if status not in (OK, FAILED)
    ]
    sample = f"Of the {sum(outcomes.values())} trees of the sensitivity sample,"
    if ended:
        yield (
            f"{sample} some did not grow ({', '.join(ended)}). Each keeps its loss, which is "
            "worse than that of no tree at the targets that it missed."
        )
    if FAILED in outcomes:
        yield f"{sample} {outcomes[FAILED]} failed, and take the worst loss of the others."
