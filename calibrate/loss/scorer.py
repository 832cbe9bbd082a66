"""The loss of a parameter set: growing each individual's tree, and adding up its errors."""

import math
from collections import defaultdict
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from calibrate.arrays import Flags, Floats, Integers
from calibrate.errors import InputError
from calibrate.formats.parameter_sets import ParameterSet
from calibrate.loss.comparison import Comparison, MeanComparison, Observer, observable_scales
from calibrate.loss.density import Density
from calibrate.loss.means import Mean, means_of
from calibrate.loss.meetings import Grower, Meeting, Met
from calibrate.loss.stands import Stand
from calibrate.loss.targets import Target
from calibrate.loss.weights import ERRORS, TERMS
from calibrate.models.protocol import GrowthEnded, Model
from calibrate.simulation.site import Site, Trial, first_guess, height_miss, solve
from calibrate.tree.quantities import SPECIFIC_NEEDLE_AREA_M2_PER_KG

OLDEST_AGE = 100
# A tree that misses its stand's height by more than this has not reached it. A whorl is less.
HEIGHT_MISSED_SHARE = 0.1
_MOST_STANDS_NAMED = 8

OK, ABANDONED, FAILED = "ok", "abandoned", "failed"


class Score(NamedTuple):
    """The outcome of one evaluation.

    `status` is ok, dead, oversize, stunted (it never reached a target's height), abandoned (its
    loss was already past the cutoff, and is a lower bound) or failed (the loss is infinite).
    Stands are ok as long as one lives, and `message` names those that went wrong.
    """

    loss: float
    terms: tuple[float, ...]  # unweighted, in the order of `Scorer.terms`
    status: str
    message: str = ""
    residuals: Floats | None = None  # weighted
    target_losses: Floats | None = None  # each target's part of the loss
    simulated: Floats | None = None  # in the order of `Scorer.cells`; NaN where there is none
    sites: Floats | None = None  # the solved site of each of `Scorer.individuals`, or NaN


class Growth(NamedTuple):
    site: float
    heights_m: Mapping[int, float]
    ending: str
    scored: list[Met]


class Cell(NamedTuple):
    """A simulated value that every evaluation records, and the mean that it is to match."""

    individual: str
    age: int | None
    name: str
    targets: Sequence[int]
    mean: Mean | None


@dataclass(frozen=True)
class _Layout:
    """The meetings of each individual, and the term and the target of every residual."""

    meetings: Mapping[str, Sequence[Meeting]]
    term: Integers
    owner: Integers


class Scorer:
    """With `individuals`, each named tree is grown by itself.

    With `stands`, each of those is a stand. With a `site` too, that is solved for every stand that
    has a height. `also_recorded` names what to record besides what was measured.
    """

    def __init__(
        self,
        targets: Sequence[Target],
        density: Density,
        *,
        individuals: bool = False,
        oldest_age: int = OLDEST_AGE,
        specific_needle_area: float = SPECIFIC_NEEDLE_AREA_M2_PER_KG,
        stands: Mapping[str, Stand] | None = None,
        site: Site | None = None,
        also_recorded: Sequence[str] = (),
    ) -> None:
        self._oldest_age, self._specific_needle_area = oldest_age, specific_needle_area
        self.stands, self.site, self._target_count = stands or {}, site, len(targets)
        groups: dict[tuple[str, int | None, float], dict[int, Target]] = defaultdict(dict)
        named: dict[str, list[Target]] = defaultdict(list)
        for number, target in enumerate(targets):
            individual = target.individual if individuals else ""
            height_m = target.values["height_m"] if target.age is None else 0.0
            groups[individual, target.age, height_m][number] = target
            named[individual].append(target)
        self.individuals = tuple(named)
        scales = {individual: observable_scales(own) for individual, own in named.items()}

        self.cells: list[Cell] = []
        cells = []
        all_means = means_of([list(members.values()) for members in groups.values()])
        for ((individual, age, _), members), means in zip(groups.items(), all_means, strict=True):
            if age is None:  # Its height only says when to compare.
                means[:] = [mean for mean in means if mean.name != "height_m"]
            by_name = {mean.name: mean for mean in means}
            names = dict.fromkeys([*by_name, *also_recorded])
            cells.append(slice(len(self.cells), len(self.cells) + len(names)))
            self.cells += [Cell(individual, age, n, list(members), by_name.get(n)) for n in names]

        by_tree = [Comparison(members, density, scales[key[0]]) for key, members in groups.items()]
        self._mean_count = max(sum(map(len, all_means)) - self._solved_sites(), 1)
        by_mean = [
            MeanComparison(means, next(iter(members)), self._mean_count)
            for members, means in zip(groups.values(), all_means, strict=True)
        ]
        found = [term for comparison in by_tree for term in comparison.term]
        self.terms = tuple(term for term in dict.fromkeys([*TERMS, *found]) if term in found)
        self._layouts = {
            False: self._lay_out(list(groups), by_tree, cells),
            True: self._lay_out(list(groups), by_mean, cells),
        }

    def _solved_sites(self) -> int:
        return sum(bool(stand.heights_m) for stand in self.stands.values()) if self.site else 0

    def _lay_out(
        self,
        keys: Sequence[tuple[str, int | None, float]],
        comparisons: Sequence[Comparison | MeanComparison],
        cells: Sequence[slice],
    ) -> _Layout:
        meetings: dict[str, list[Meeting]] = defaultdict(list)
        terms: list[int] = []
        for key, comparison, own in zip(keys, comparisons, cells, strict=True):
            rows = slice(len(terms), len(terms) + len(comparison.term))
            recorded = [cell.name for cell in self.cells[own]]
            meetings[key[0]].append(Meeting(*key, comparison, rows, recorded, own))
            terms += map(self.terms.index, comparison.term)
        owner = np.concatenate([comparison.owner for comparison in comparisons])
        return _Layout(dict(meetings), np.array(terms, dtype=np.int64), owner)

    def owners(self, weights: Mapping[str, float]) -> Integers:
        """The number of the target that each residual belongs to."""
        return self._layouts[ERRORS in weights].owner

    def counted(self, weights: Mapping[str, float]) -> Flags:
        """Whether each residual has any weight."""
        is_weighted = np.array([bool(weights.get(term)) for term in self.terms])
        return is_weighted[self._layouts[ERRORS in weights].term]

    def measurement_count(self, weights: Mapping[str, float]) -> int:
        """How many numbers a fit has to explain. Solving a site uses one up."""
        spent = self._solved_sites() * bool(weights.get("LH"))
        return max(int(self.counted(weights).sum()) - spent, 1)

    def loss_of_no_tree(self, weights: Mapping[str, float]) -> float:
        """The loss of an error of 100% in every measurement, which gives losses a scale."""
        return sum(
            weights.get(term, 0.0) * residual**2
            for own in self._layouts[ERRORS in weights].meetings.values()
            for meeting in own
            for term, residual in zip(
                meeting.comparison.term, meeting.comparison.of_no_tree.tolist(), strict=True
            )
        )

    def score(
        self,
        model: Model,
        sets: Mapping[str, ParameterSet],
        weights: Mapping[str, float],
        *,
        only: Collection[int] | None = None,
        is_held_out: bool = False,
        cutoff: float = math.inf,
        seeds: int = 1,
    ) -> Score:
        """Score a complete set for each individual.

        `only` holds the numbers of the targets to count. If they are held out, a stand's site is
        read from its other heights, where it has any. Residuals are averaged over `seeds` trees,
        grown from consecutive seeds. Growth stops once the loss is past `cutoff`.
        """
        layout = self._layouts[ERRORS in weights]
        term_weights = np.array([weights.get(term, 0.0) for term in self.terms])
        counted = (
            np.ones(len(layout.term)) if only is None else np.isin(layout.owner, [*only]) * 1.0
        )
        factors = np.sqrt(term_weights)[layout.term] * counted
        wanted = {
            individual: kept
            for individual, own in layout.meetings.items()
            if (kept := [m for m in own if only is None or counted[m.rows].any()])
        }
        grower = self._grower(model, [term for term in self.terms if not weights.get(term)])
        residuals = np.zeros(len(layout.term))
        simulated, times_met = np.zeros((2, len(self.cells)))
        growths: dict[str, Growth] = {}
        endings: dict[str, tuple[str, str]] = {}
        so_far, left, is_abandoned = 0.0, sum(map(len, layout.meetings.values())), False
        stands = {name: self._as_told(name, wanted, is_held_out) for name in wanted if self.site}
        grown = {
            name: [m for m in layout.meetings[name] if m in own or m.age in stands[name].heights_m]
            if self.site
            else own
            for name, own in wanted.items()
        }
        for met in self._meet_all(grower, stands, sets, grown, seeds, growths):
            meeting = met.meeting
            if is_held_out and not counted[meeting.rows].any():
                continue
            residuals[meeting.rows] += met.residuals / seeds
            simulated[meeting.cells] += np.divide(met.simulated, seeds)
            times_met[meeting.cells] += 1
            if met.ending:
                endings[meeting.individual] = met.ending
            # The terms only grow with further targets, but an average over seeds could fall.
            so_far += float(np.square(met.residuals * factors[meeting.rows]).sum())
            left -= 1
            if seeds == 1 and left and so_far > cutoff * (1 + 1e-9) and not met.ending:
                is_abandoned = True
                break
        terms = np.bincount(layout.term, residuals**2 * counted, len(self.terms))
        status, message = self._outcome(endings, growths, stands, len(wanted))
        sites = [growths[name].site if name in growths else np.nan for name in self.individuals]
        return Score(
            float((terms * term_weights).sum()),
            tuple(terms.tolist()),
            ABANDONED if is_abandoned else status,
            message,
            residuals * factors,
            np.bincount(layout.owner, np.square(residuals * factors), self._target_count).astype(
                float
            ),
            np.where(times_met, simulated, np.nan),
            np.array(sites) if growths else None,
        )

    def ages(self, model: Model, sets: Mapping[str, ParameterSet]) -> dict[int, int]:
        """The age at which the tree meets each target that it reaches, by the target's number."""
        grower, meetings = self._grower(model, self.terms), self._layouts[False].meetings
        return {
            int(number): met.age
            for individual, parameters in sets.items()
            for met in grower.meet(parameters, meetings[individual])
            if not met.ending
            for number in met.meeting.comparison.owner
        }

    def _grower(self, model: Model, unweighted: Collection[str]) -> Grower:
        return Grower(model, unweighted, self._oldest_age, self._specific_needle_area)

    def _meet_all(
        self,
        grower: Grower,
        stands: Mapping[str, Stand],
        sets: Mapping[str, ParameterSet],
        meetings: Mapping[str, Sequence[Meeting]],
        seeds: int,
        growths: dict[str, Growth],
    ) -> Iterator[Met]:
        """`growths` is filled with the first tree of each stand whose site was solved."""
        for name in meetings:
            for offset in range(seeds):
                parameters = replace(sets[name], seed=sets[name].seed + offset)
                if self.site and stands[name].heights_m:
                    growth = self._solve(grower, stands[name], parameters, meetings[name])
                    growths.setdefault(name, growth)
                    yield from growth.scored
                else:
                    yield from grower.meet(parameters, meetings[name])

    def _as_told(
        self, name: str, scored: Mapping[str, Sequence[Meeting]], is_held_out: bool
    ) -> Stand:
        """The stand with only the heights that its site may be read from."""
        stand, ages = self.stands[name], {meeting.age for meeting in scored[name]}
        told = {age: m for age, m in stand.heights_m.items() if (age in ages) != is_held_out}
        return replace(stand, heights_m=told) if told or not is_held_out else stand

    def _solve(
        self,
        grower: Grower,
        stand: Stand,
        parameters: ParameterSet,
        meetings: Sequence[Meeting],
    ) -> Growth:
        assert self.site is not None
        name = self.site.parameter

        def grow(site: float) -> Growth:
            heights_m: dict[int, float] = {}
            on_site = replace(parameters, values=parameters.values | {name: site})
            scored = list(grower.meet(on_site, meetings, heights_m))
            has_heights = heights_m.keys() >= stand.heights_m.keys()
            ending = next((met.ending[0] for met in scored if met.ending and not has_heights), "")
            return Growth(site, heights_m, ending, scored)

        growths: dict[float, Growth] = {}

        def trial(site: float) -> Trial:
            growth = growths[site] = grow(site)
            if growth.ending:
                miss = math.inf if growth.ending == "oversize" else -math.inf
                return Trial(miss, len(growth.heights_m))
            return Trial(height_miss(stand.heights_m, growth.heights_m), len(growth.heights_m))

        def sapling(site: float, ages: tuple[int, int]) -> dict[int, float]:
            heights_m: dict[int, float] = {}
            on_site = replace(parameters, values=parameters.values | {name: site})
            with suppress(GrowthEnded, InputError):
                for stage in grower.model.grow(on_site, ages[1]):
                    if stage.age in ages:
                        heights_m[stage.age] = Observer(stage).finite_value("height_m")
            return heights_m

        return growths[solve(self.site, first_guess(self.site, stand.heights_m, sapling), trial)]

    def _outcome(
        self,
        endings: Mapping[str, tuple[str, str]],
        growths: Mapping[str, Growth],
        stands: Mapping[str, Stand],
        grown: int,
    ) -> tuple[str, str]:
        status, message = [(OK, ""), *endings.values()][-1]
        if not self.stands:
            return status, message
        troubles = [f"stand {name} is {how} {why}" for name, (how, why) in endings.items()]
        for name, growth in growths.items():
            stand = stands[name]
            if (
                not growth.ending
                and abs(height_miss(stand.heights_m, growth.heights_m)) > HEIGHT_MISSED_SHARE
            ):
                age = max(stand.heights_m)
                troubles.append(
                    f"no site brings stand {name} to its height of {stand.heights_m[age]:.3g} m, "
                    f"and its tree is {growth.heights_m[age]:.3g} m"
                )
        if len(troubles) > _MOST_STANDS_NAMED:
            troubles[_MOST_STANDS_NAMED:] = [
                f"and {len(troubles) - _MOST_STANDS_NAMED} more stands"
            ]
        return status if len(endings) == grown else OK, "; ".join(troubles)
