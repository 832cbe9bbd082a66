"""The emulator's jobs: growing its waves, and really scoring what it proposes."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from calibrate.arrays import Floats, reflected
from calibrate.emulation import proposals
from calibrate.emulation.aims import Trees
from calibrate.emulation.waves import run_waves, spread_evenly, wave_size
from calibrate.experiment.execution.evaluation import Request
from calibrate.experiment.execution.jobs import Job, request_for
from calibrate.experiment.execution.wave_trees import Emulated
from calibrate.experiment.run_folder.attempts import DRAWS, SEARCH, WAVES, Search, Waves, seed_for
from calibrate.experiment.run_folder.run import Run
from calibrate.experiment.run_folder.store import Key
from calibrate.search.stepping import Stepper

_USUAL_WAVES, _USUAL_WAVES_AFTER_FOLDS = 5, 2  # for the progress bar
# As shares of each range: how far a first wave strays from the fit that it begins from.
_ROUND_A_FIT, _ROUND_EARLIER_WAVES = 0.15, 0.07
_STRONGEST_ADDED_RULE = 0.6  # likewise; later waves go further if that helps
_FIRST_STAGE_OF_A_FOLD, _FIRST_STAGE_ROUND_A_FIT = 1, 3
_FIRST_STAGE_OF_AN_ADDED_RULE, _FIRST_STAGE_AFTER_FOLDS = 4, 7
_MORE_WAVES_OF_CHANCE = 2  # Trees that vary by chance each tell less.

# Points, and for each the sites from which the search for each unit's own should begin.
_Sited = tuple[Floats, list[Mapping[str, float]]]


def waves_job(run: Run, waves: Waves, around: Floats | None = None) -> Job:
    """The waves begin from their sources, or `around` a point, or else from the whole bounds."""
    grower = _Waves(run, waves, _emulated(run, waves), around)
    usual = _USUAL_WAVES_AFTER_FOLDS if _own_sources(waves) else _USUAL_WAVES
    return Job(
        key=waves.key,
        search=grower,
        budget=waves.budget,
        request=grower.emulated.request,
        tailor=grower.tailor,
        must_succeed=True,
        usual_length=usual * wave_size(grower.emulated.aims),
    )


def candidates_job(run: Run, search: Search) -> Job:
    def propose() -> _Sited:
        assert search.waves is not None
        emulated, replicate = _emulated(run, search.waves), search.key.replicate
        random = np.random.default_rng(seed_for(run.study, SEARCH, replicate))
        trees, own = _all_trees(run, search.waves, emulated), run.store.count(search.waves.key)
        found = proposals.candidates(
            emulated.aims, trees, own, search.budget, replicate > 1, random
        )
        if search.start:
            found.points[-1] = run.study.spaces[search.key.rules].point_of(search.start)
        # The fit to all targets finds its sites as `score` does, so that its loss can be repeated.
        return _with_sites(emulated, found if search.fold else found._replace(emulator=None))

    request = request_for(run, search.key, fold=search.fold)
    return replace(_proposed_job(search.key, search.budget, request, propose), must_succeed=True)


def draws_job(run: Run, waves: Waves, key: Key, count: int, request: Request) -> Job:
    return _proposed_job(key, count, request, partial(proposed_draws, run, waves, count))


def proposed_draws(run: Run, waves: Waves, count: int) -> _Sited:
    """There are none if too few trees have lived."""
    emulated, random = _emulated(run, waves), np.random.default_rng(seed_for(run.study, DRAWS))
    trees = _all_trees(run, waves, emulated)
    return _with_sites(emulated, proposals.draws(emulated.aims, trees, count, random))


def _with_sites(emulated: Emulated, proposal: proposals.Proposal) -> _Sited:
    (points, emulator), site = proposal, emulated.study.site
    if site is None or emulator is None:
        return points, [{}] * len(points)
    return points, [
        dict(zip(emulated.units, map(site.value_at, row), strict=True))
        for row in emulator.sites(points)
    ]


def _proposed_job(key: Key, count: int, request: Request, propose: Callable[[], _Sited]) -> Job:
    likely_sites: list[Mapping[str, float]] = []

    def search(evaluate: Stepper) -> None:
        points, likely_sites[:] = propose()
        if len(points):
            evaluate(points)

    def tailor(number: int, request: Request) -> Request:
        return request._replace(likely_sites=likely_sites[number])

    return Job(key=key, search=search, budget=count, request=request, tailor=tailor)


def _emulated(run: Run, waves: Waves) -> Emulated:
    return Emulated(run.study, request_for(run, waves.key, fold=waves.fold))


def _own_sources(waves: Waves) -> list[Waves]:
    """Those whose trees are of the same combination, and so can be learnt from."""
    return [source for source in waves.sources if source.key.rules == waves.key.rules]


def _stored_trees(run: Run, waves: Waves, emulated: Emulated) -> Trees:
    return emulated.trees(run.store.evaluations(waves.key), _emulated(run, waves).units)


def _inherited_trees(run: Run, waves: Waves, emulated: Emulated) -> Trees | None:
    """Folds that leave out ages or trees do not measure all that is needed here."""
    if run.study.settings.search.validation != "stand" or not (sources := _own_sources(waves)):
        return None
    first, *others = (_stored_trees(run, source, emulated) for source in sources)
    return sum(others, first)


def _all_trees(run: Run, waves: Waves, emulated: Emulated) -> Trees:
    own, inherited = _stored_trees(run, waves, emulated), _inherited_trees(run, waves, emulated)
    return own if inherited is None else inherited + own


@dataclass
class _Waves:
    """A search in which each evaluation is one tree."""

    run: Run
    waves: Waves
    emulated: Emulated
    around: Floats | None
    likely_sites: dict[int, dict[str, float]] = field(default_factory=dict)
    count: int = 0

    def tailor(self, number: int, request: Request) -> Request:
        units = self.emulated.units
        return request._replace(
            unit=units[number % len(units)],
            likely_sites=self.likely_sites.get(number, {}),
            seed=(request.seed + number) % 2**31,
        )

    def __call__(self, evaluate: Stepper) -> None:
        random = np.random.default_rng(seed_for(self.run.study, f"{WAVES} {self.waves.fold}"))
        known = _inherited_trees(self.run, self.waves, self.emulated)
        points, stage = self._first_points(random)

        def grow(points: Floats, sites: Floats | None) -> Trees:
            return self._grow(evaluate, points, self._first_sites() if sites is None else sites)

        for check in run_waves(self.emulated.aims, points, known, stage, grow, random):
            self.run.store.save_emulator_error(self.waves.key, check.error)
            if check.has_converged:
                return

    def _grow(self, evaluate: Stepper, points: Floats, sites: Floats | None) -> Trees:
        """A tree that is stored serves wherever it lies, so a run goes on on any processor."""
        store, units, site = self.run.store, self.emulated.units, self.run.study.site
        space = self.run.study.spaces[self.waves.key.rules]
        first, self.count = self.count, self.count + len(points)
        points = points.copy()
        for stored in store.evaluations(self.waves.key, first, self.count):
            points[stored.number - first] = space.point_of(stored.values)
        if site and sites is not None:
            self.likely_sites = {
                number: {units[turn]: site.value_at(row[turn])}
                for number, row in enumerate(np.resize(sites, (len(points), len(units))), first)
                for turn in [number % len(units)]
            }
        evaluate(points)
        return self.emulated.trees(store.evaluations(self.waves.key, first, self.count), units)

    def _first_points(self, random: np.random.Generator) -> tuple[Floats, int]:
        """And the stage of closing in that they stand for."""
        study, points = self.run.study, spread_evenly(self.emulated.aims, random)
        space, noise = study.spaces[self.waves.key.rules], random.normal(size=points.shape)
        if _own_sources(self.waves):
            ends = [self._last_wave(source).points for source in self.waves.sources]
            is_noisy = self.emulated.aims.trees_averaged > 1
            stage = _FIRST_STAGE_AFTER_FOLDS - _MORE_WAVES_OF_CHANCE * is_noisy
            return random.permutation(np.vstack(ends))[: len(points)], stage
        if self.around is not None:
            return reflected(self.around + _ROUND_A_FIT * noise), _FIRST_STAGE_ROUND_A_FIT
        for source in self.waves.sources:  # Strong values of the added rule grow costly trees.
            weakest = space.base.values | dict(space.simpler[source.key.rules])
            weakest_point = space.point_of([weakest[free.parameter] for free in space.free])
            strengths = _STRONGEST_ADDED_RULE * random.random((len(points), 1)) ** 3
            points = weakest_point + (points - weakest_point) * strengths
            names, last = study.spaces[source.key.rules].names, self._last_wave(source).points
            shared = [axis for axis, name in enumerate(space.names) if name in names]
            rows = last[random.integers(len(last), size=len(points))]
            learnt = rows[:, [names.index(space.names[axis]) for axis in shared]]
            points[:, shared] = reflected(learnt + _ROUND_EARLIER_WAVES * noise[:, shared])
            return points, _FIRST_STAGE_OF_AN_ADDED_RULE
        if study.starts_from_set:
            start = space.point_of([space.base.values[free.parameter] for free in space.free])
            half = len(points) // 2
            points[:half] = reflected(start + _ROUND_A_FIT * noise[:half])
        return points, _FIRST_STAGE_OF_A_FOLD * bool(self.waves.fold)

    def _first_sites(self) -> Floats | None:
        """Those that the units needed without the added rule, if they all had a tree."""
        if not self.waves.sources or _own_sources(self.waves):
            return None
        last = self._last_wave(self.waves.sources[0])
        own = [last.site[last.is_sound & (last.unit == n)] for n in range(self.emulated.aims.units)]
        return np.array([[*map(np.median, own)]]) if all(map(len, own)) else None

    def _last_wave(self, source: Waves) -> Trees:
        emulated = _emulated(self.run, source)
        return _stored_trees(self.run, source, emulated)[-wave_size(emulated.aims) :]
