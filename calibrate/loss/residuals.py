"""The loss as a function of observations: which of them it needs, and what they add up to."""

import math
from collections import defaultdict
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from calibrate.arrays import Flags, Floats, Integers
from calibrate.loss.comparison import Aim, Comparison, MeanComparison, observable_scales, term_of
from calibrate.loss.density import Density
from calibrate.loss.means import Mean, means_of
from calibrate.loss.score import ABANDONED, OK, Cell, Score
from calibrate.loss.targets import Target
from calibrate.loss.weights import ERRORS, STRUCTURE, TERMS
from calibrate.simulation.plan import Observation, Visit
from calibrate.tree.quantities import HEIGHT, is_of_structure


class _Cohort(NamedTuple):
    """Names the targets that one visit answers: an individual's of one age, or of one height."""

    individual: str
    age: int | None
    height_m: float


@dataclass(frozen=True)
class _Layout:
    """Each cohort's comparison and the places of its residuals, and what each residual is of."""

    comparisons: Mapping[_Cohort, Comparison | MeanComparison]
    rows: Mapping[_Cohort, Integers]
    names: Sequence[str]
    term: Integers
    owner: Integers
    share: Floats


def _cohort_of(observation: Observation) -> _Cohort:
    assert observation.visit is not None
    return _Cohort(observation.unit, observation.visit.age, observation.visit.height_m)


def _means_by_cohort(
    cohorts: Mapping[_Cohort, Mapping[int, Target]], pools_all: bool = False
) -> dict[_Cohort, list[Mean]]:
    groups = [[*own.values()] for own in cohorts.values()]
    return dict(zip(cohorts, means_of(groups, pools_all=pools_all), strict=True))


class Loss:
    """Targets, arranged for scoring. It grows nothing.

    With `individuals`, each named tree or stand is compared with a simulated tree of its own.
    `solved_sites` is how many heights are spent on sites. Residuals are sorted by what they are of,
    so that not even rounding depends on the order of a table's rows.
    The errors and scales of the targets numbered in `seen` owe nothing to the other targets.
    A run that `predates_format_3` keeps the table's order, and pools even an outlying spread.
    `with_structure`, the crown's structure is kept apart for the weights that ask for it.
    """

    def __init__(
        self,
        targets: Sequence[Target],
        density: Density,
        *,
        individuals: bool = False,
        solved_sites: int = 0,
        predates_format_3: bool = False,
        seen: Collection[int] | None = None,
        with_structure: bool = False,
    ) -> None:
        self._targets, self._solved_sites = targets, solved_sites
        cohorts: dict[_Cohort, dict[int, Target]] = defaultdict(dict)
        named: dict[str, list[Target]] = defaultdict(list)
        for number, target in enumerate(targets):
            individual = target.individual if individuals else ""
            height_m = target.values[HEIGHT] if target.age is None else 0.0
            cohorts[_Cohort(individual, target.age, height_m)][number] = target
            named[individual].append(target)
        self.individuals = tuple(named)

        self.cells: list[Cell] = []
        self._cells_of: dict[_Cohort, slice] = {}
        means = _means_by_cohort(cohorts, predates_format_3)
        scales = {individual: observable_scales(own) for individual, own in named.items()}
        if seen is not None:
            means |= _means_by_cohort({c: own for c, own in cohorts.items() if min(own) in seen})
            kept = {id(targets[number]) for number in seen}
            for individual, own in named.items():
                scales[individual] |= observable_scales([t for t in own if id(t) in kept])
        for cohort, members in cohorts.items():
            if cohort.age is None:  # Its height only says when to compare.
                means[cohort] = [mean for mean in means[cohort] if mean.name != HEIGHT]
            first = len(self.cells)
            self.cells += [Cell(*cohort[:2], m.name, list(members), m) for m in means[cohort]]
            self._cells_of[cohort] = slice(first, len(self.cells))

        by_tree = {c: Comparison(own, density, scales[c.individual]) for c, own in cohorts.items()}
        found = dict.fromkeys(term for each in by_tree.values() for term in each.term)
        self.terms = tuple(term for term in dict.fromkeys([*TERMS, *found]) if term in found)
        self._by_tree = self._lay_out(by_tree, predates_format_3)

        def of_means(means: Mapping[_Cohort, Sequence[Mean]]) -> _Layout:
            count = max(math.fsum(m.share for own in means.values() for m in own) - solved_sites, 1)
            by_mean = {c: MeanComparison(means[c], min(own), count) for c, own in cohorts.items()}
            return self._lay_out(by_mean, predates_format_3)

        self._by_mean = self._by_structure = of_means(means)
        if with_structure:
            self._by_mean = of_means(
                {c: [m for m in own if not is_of_structure(m.name)] for c, own in means.items()}
            )

    def _lay_out(
        self, comparisons: Mapping[_Cohort, Comparison | MeanComparison], in_table_order: bool
    ) -> _Layout:
        cohorts = [cohort for cohort, each in comparisons.items() for _ in each.names]
        names = [name for each in comparisons.values() for name in each.names]
        owner = np.concatenate([each.owner for each in comparisons.values()])
        contents = [(sorted(t.values.items()), t.label if t.tree else "") for t in self._targets]

        def content(row: int) -> tuple[Any, ...]:
            individual, age, height_m = cohorts[row]
            return individual, age or math.inf, height_m, names[row], contents[owner[row]]

        order = sorted(range(len(names)), key=None if in_table_order else content)
        ends = np.cumsum([len(each.names) for each in comparisons.values()])
        rows = dict(zip(comparisons, np.split(np.argsort(order), ends[:-1]), strict=True))
        names = [names[row] for row in order]
        place_of = {name: self.terms.index(term_of(name)) for name in set(names)}
        term = np.array([place_of[name] for name in names], dtype=np.int64)
        share = np.concatenate([each.shares for each in comparisons.values()])
        return _Layout(comparisons, rows, names, term, owner[order], share[order])

    def _layout(self, weights: Mapping[str, float]) -> _Layout:
        if STRUCTURE in weights:
            return self._by_structure
        return self._by_mean if ERRORS in weights else self._by_tree

    def labels(self) -> dict[str, list[tuple[int, str]]]:
        """For each array of a `Score`: the number of each entry's target, and its quantity."""
        first = {t.individual: number for number, t in reversed(list(enumerate(self._targets)))}
        ways: dict[str, dict[str, float]] = {"": {}, " of means": {ERRORS: 1.0}}
        if self._by_structure is not self._by_mean:
            ways[" of structure"] = {STRUCTURE: 1.0}
        labels = {}
        for ending, weights in ways.items():
            layout = self._layout(weights)
            labels[f"residuals{ending}"] = [*zip(layout.owner.tolist(), layout.names, strict=True)]
            labels[f"waves{ending}"] = [(a.owner, a.name) for a in self._flat_aims(weights)]
        return labels | {
            "target_losses": [(number, "loss") for number in range(len(self._targets))],
            "simulated": [(cell.targets[0], cell.name) for cell in self.cells],
            "sites": [(first.get(name, 0), "site") for name in self.individuals],
        }

    def owners(self, weights: Mapping[str, float]) -> Integers:
        """The number of the target that each residual belongs to."""
        return self._layout(weights).owner

    def term_numbers(self, weights: Mapping[str, float]) -> Integers:
        return self._layout(weights).term

    def counted(self, weights: Mapping[str, float]) -> Flags:
        """Whether each residual has any weight."""
        return self._term_weights(weights)[self._layout(weights).term] > 0

    def facts(self, weights: Mapping[str, float]) -> Floats:
        """The share of a fact that each residual stands for; 0 if it has no weight."""
        return self.counted(weights) * self._layout(weights).share

    def measurement_count(self, weights: Mapping[str, float]) -> float:
        """How many numbers a fit has to explain. Solving a site uses one up."""
        spent = self._solved_sites * bool(weights.get("LH"))
        return max(float(self.facts(weights).sum()) - spent, 1)

    def scan_errors(self, weights: Mapping[str, float]) -> Floats:
        """Rows of how the residuals would move together, if the scanner erred by its usual error.

        It errs alike in all stands: half in each position by itself, and half in a whole quantity.
        """
        layout, shares = self._layout(weights), np.zeros(len(self._layout(weights).names))
        means = {(cell.targets[0], cell.name): cell.mean for cell in self.cells}
        for row, (owner, name) in enumerate(zip(layout.owner.tolist(), layout.names, strict=True)):
            if ERRORS in weights and (mean := means.get((owner, name))):
                shares[row] = mean.scan_error / mean.error
        sizes = shares * np.sqrt(self.facts(weights) / self.measurement_count(weights) / 2)
        groups = (np.unique(layout.names, return_inverse=True)[1], layout.term)
        rows = [sizes * (own == group) for own in groups for group in np.unique(own[sizes > 0])]
        return np.reshape(rows, (len(rows), len(sizes)))

    def of_no_tree(self, weights: Mapping[str, float]) -> float:
        """The loss of an error of 100% in every measurement, which gives losses a scale."""
        return math.fsum(
            weights.get(term, 0.0) * residual**2
            for each in self._layout(weights).comparisons.values()
            for term, residual in zip(each.term, each.of_no_tree.tolist(), strict=True)
        )

    def required(self, weights: Mapping[str, float]) -> set[str]:
        """The quantities without which there is no loss."""
        return {name for name in set(self._layout(weights).names) if weights.get(term_of(name))}

    def visits(
        self,
        weights: Mapping[str, float],
        only: Collection[int] | None = None,
        individual: str | None = None,
    ) -> dict[str, list[Visit]]:
        """What to observe on one `individual` or all, to score `only` the targets so numbered."""
        visits: dict[str, list[Visit]] = defaultdict(list)
        for cohort, comparison in self._layout(weights).comparisons.items():
            if individual not in (None, cohort.individual):
                continue
            if only is None or any(owner in only for owner in comparison.owner.tolist()):
                recorded = [cell.name for cell in self.cells[self._cells_of[cohort]]]
                names = tuple(dict.fromkeys([*comparison.quantities, *recorded]))
                visits[cohort.individual].append(Visit(*cohort[1:], names, comparison.needs_tree))
        return dict(sorted(visits.items()))

    def aims(
        self, weights: Mapping[str, float], only: Collection[int] | None = None
    ) -> dict[str, list[Aim]]:
        """For each individual, the values that its loss depends on, with their weights."""
        layout, found = self._layout(weights), defaultdict(list)
        counted = self._counted(layout, only)
        for cohort, comparison in layout.comparisons.items():
            for aim in comparison.aims(counted[layout.rows[cohort]]):
                weight = weights.get(term_of(aim.name), 0.0)
                weighted = aim._replace(
                    factor=aim.factor * weight**0.5, scatter=aim.scatter * weight
                )
                found[cohort.individual].append(weighted)
        return dict(found)

    def aimed(self, observations: Sequence[Observation], weights: Mapping[str, float]) -> Floats:
        """The simulated values of the `aims` of one tree; NaN for a visit that it did not reach."""
        found = {_cohort_of(each): each for each in observations if each.shortfall is None}
        return np.array(
            [
                value
                for cohort, comparison in self._layout(weights).comparisons.items()
                if cohort.individual == observations[0].unit
                for seen in [found.get(cohort, Observation("", None, 0))]
                for value in comparison.aimed(seen.values, seen.tree)
            ]
        )

    def _flat_aims(self, weights: Mapping[str, float]) -> list[Aim]:
        return [aim for own in self.aims(weights).values() for aim in own]

    def score(
        self,
        observations: Iterable[Observation],
        weights: Mapping[str, float],
        *,
        only: Collection[int] | None = None,
        cutoff: float = math.inf,
        seeds: int = 1,
    ) -> Score:
        """Score the observations of `visits`, averaging the residuals of so many `seeds`.

        Once the loss is past `cutoff` no more are read, so their trees need not be grown.
        """
        layout, term_weights = self._layout(weights), self._term_weights(weights)
        counted = self._counted(layout, only)
        factors = np.sqrt(term_weights)[layout.term] * counted
        unweighted = [term for term in self.terms if not weights.get(term)]
        residuals, simulated = np.zeros(len(layout.term)), np.zeros(len(self.cells))
        is_seen = np.zeros(len(self.cells), dtype=bool)
        so_far, left, status = 0.0, int(counted.sum()), OK
        for each in observations:
            cohort = _cohort_of(each)
            comparison, rows = layout.comparisons[cohort], layout.rows[cohort]
            if each.shortfall is None:
                own = comparison.residuals(each.values, each.tree, unweighted)
            else:  # Worse than having no tree at all, and the more so the further it fell short.
                own = comparison.of_no_tree * math.sqrt(1 + each.shortfall)
            residuals[rows] += own / seeds
            cells = self._cells_of[cohort]
            simulated[cells] += [each.values.get(c.name, np.nan) / seeds for c in self.cells[cells]]
            is_seen[cells] = True
            # The terms only grow with further targets, but an average over seeds could fall.
            so_far += float(np.square(own * factors[rows]).sum())
            left -= int(counted[rows].sum())
            if seeds == 1 and left and so_far > cutoff * (1 + 1e-9) and each.shortfall is None:
                status = ABANDONED
                break
        terms = np.bincount(layout.term, residuals**2 * counted, len(self.terms))
        weighted = residuals * factors
        return Score(
            math.fsum(terms * term_weights),
            tuple(terms.tolist()),
            status,
            residuals=weighted,
            target_losses=np.bincount(layout.owner, weighted**2, len(self._targets)).astype(float),
            simulated=np.where(is_seen, simulated, np.nan),
        )

    def _counted(self, layout: _Layout, only: Collection[int] | None) -> Flags:
        return np.ones(len(layout.owner), bool) if only is None else np.isin(layout.owner, [*only])

    def _term_weights(self, weights: Mapping[str, float]) -> Floats:
        return np.array([weights.get(term, 0.0) for term in self.terms])
