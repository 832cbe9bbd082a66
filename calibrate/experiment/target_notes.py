"""What a reader should know of how a study's weights will use its targets."""

from collections.abc import Iterator

from calibrate.experiment.study import Study
from calibrate.experiment.whole_years import notes_on_rounding
from calibrate.loss.stands import by_visit
from calibrate.loss.subsamples import estimated_samples
from calibrate.loss.targets import Target
from calibrate.loss.weights import (
    BALANCED,
    ERRORS,
    PAPER_TERMS,
    PAPER_WEIGHTS,
    STRUCTURE,
    term_words,
)
from calibrate.notes import Note
from calibrate.tree.quantities import NEEDLE_AREA, NEEDLE_MASS, plain_name, split_position
from calibrate.words import listed


def notes_on_targets(study: Study) -> Iterator[Note]:
    settings, terms = study.settings, study.loss.terms
    is_told = any(entry.stand or entry.density_per_ha for entry in settings.targets)
    if not (study.stands or is_told) and len({target.stand for target in study.targets}) > 1:
        yield Note(
            "stands-pooled",
            "the trees come from several stands, but are all compared with one simulated tree; "
            "add a line [stands] to grow each stand at its own density and site",
        )
    yield from notes_on_rounding(study.targets)
    aged = [target for target in study.targets if target.age and not study.stands]
    if unlike := {name for own in estimated_samples(by_visit(aged)).values() for name in own}:
        yield Note(
            "subsample-unlike",
            f"the trees whose {listed(sorted(map(plain_name, unlike)))} was measured are thicker "
            "or thinner than the rest; add a line [stands] to estimate the mean of all from DBH",
        )
    if settings.loss.has_errors:
        yield from _on_errors(study)
    for name, weights in study.weights.items():
        idle = [term_words(term) for term in terms if weights and not weights[term]]
        if idle and name in PAPER_WEIGHTS:
            yield Note(
                "terms-unweighted",
                f"the weights '{name}' give no weight to {listed(idle)}, so the search does not "
                f"try to match that; '{ERRORS}' and '{BALANCED}' do",
            )
    missing = [term_words(term) for term in PAPER_TERMS if term not in terms]
    if missing and any(each not in (ERRORS, STRUCTURE) for each in settings.loss.weights):
        yield Note(
            "terms-missing",
            f"left out of the loss, since no target can be scored by them: {', '.join(missing)}",
        )


def _on_errors(study: Study) -> Iterator[Note]:
    cells = [cell for cell in study.loss.cells if cell.mean and cell.mean.is_assumed]
    if assumed := dict.fromkeys(split_position(cell.name)[0] for cell in cells):
        yield Note(
            "error-assumed",
            f"the sampling error of {', '.join(assumed)} is unknown, so a usual one is assumed, "
            "and the loss has no natural scale; give single trees, or both columns n and NAME_sd",
        )
    if mixed := [t.stand for t in study.targets if _has_unweighed_needles(t)]:
        yield Note(
            "needles-partly-weighed",
            f"some needles of stand {listed(dict.fromkeys(mixed))} were weighed, so the weights "
            f"'{ERRORS}' use those alone, and not the needle areas of its other trees",
        )
    if {"LAD", "BD"} & {*study.loss.terms} and not study.settings.loss.has_structure:
        yield Note(
            "shapes-unweighted",
            f"the weights '{ERRORS}' leave out needle area density and branching, which have no "
            f"standard error in the paper's form; '{STRUCTURE}' compares the crown's structure",
        )


def _has_unweighed_needles(mean: Target) -> bool:
    return mean.counts.get(NEEDLE_AREA, 0) > mean.counts.get(NEEDLE_MASS, 0) > 0
