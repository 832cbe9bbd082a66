"""The emulator on simulated stands of a model whose every answer is known."""

from dataclasses import replace
from itertools import islice

import numpy as np
import pytest
from sklearn.linear_model import RidgeCV
from threadpoolctl import threadpool_limits

from calibrate.emulation import proposals
from calibrate.emulation.aims import Aims, Trees
from calibrate.emulation.emulator import Emulator
from calibrate.emulation.regression import Region
from calibrate.emulation.waves import _unseen_error, _with_twins, run_waves, spread_evenly


@pytest.fixture(autouse=True)
def one_thread():
    """As in a run. More would only fight with the other tests for the cores."""
    with threadpool_limits(1):
        yield


STANDS, TRUTH = 12, np.array([0.3, 0.6, 0.5])
CONDITIONS = np.random.default_rng(0).normal([3, 8, 2], 0.3, (STANDS, 3))


def grown(points, units, misses=0.0):
    """Two sizes for each tree. The third parameter does nothing."""
    age, _, height = (CONDITIONS[units] - [3, 8, 2]).T
    first, second, _ = points.T
    return np.exp(
        np.column_stack([first + 0.5 * first * second + height + misses, second * (1 + age)])
    )


def aims_of(measured, errors):
    unit, count = np.arange(STANDS).repeat(2), 2 * STANDS
    factor = 1 / (errors.ravel() * count**0.5)
    return Aims(
        unit=unit,
        visit=unit,
        kind=np.arange(count) % 2,
        below=np.full(count, -1),
        measured=measured.ravel(),
        factor=factor,
        widest_ratio=np.ones(count),
        scatter=np.zeros(count),
        residuals=np.ones(count, int),
        term=np.arange(count) % 2,
        conditions=CONDITIONS,
        axes=np.tile(np.arange(3), (STANDS, 1)),
        has_sites=False,
        is_fold=False,
        loss_of_no_tree=np.bincount(unit, (factor * measured.ravel()) ** 2),
        exact_loss=1e-6,
        least_loss=1.0,
    )


def trees_at(points, misses=0.0, dies=lambda points: np.zeros(len(points), bool)):
    units, none = np.arange(len(points)) % STANDS, np.zeros(len(points))
    return Trees(
        points=points,
        unit=units,
        values=grown(points, units, misses),
        height_miss=none + misses,
        site=points[:, 0] - misses,
        is_sound=~dies(points),
        loss=none + 50,
    )


def at_every_stand(point):
    return grown(np.tile(point, (STANDS, 1)), np.arange(STANDS))


TRUE = at_every_stand(TRUTH)
AIMS = aims_of(TRUE, 0.05 * TRUE)


def test_it_gives_each_stand_at_its_own_height_from_trees_that_missed_theirs():
    random = np.random.default_rng(1)
    trees = trees_at(random.random((300, 3)), random.uniform(-0.1, 0.1, 300))
    emulator = Emulator(replace(AIMS, has_sites=True), trees, Region.of(trees.points))
    for point in random.random((5, 3)):
        np.testing.assert_allclose(
            emulator.values(point[None])[0], at_every_stand(point).ravel(), 1e-3
        )
        np.testing.assert_allclose(emulator.sites(point[None]), point[0], atol=1e-3)
    unseen = trees_at(random.random((50, 3)), 0.08)
    assert np.abs(emulator.errors(unseen)).max() < 0.01


def test_it_learns_the_same_where_the_svd_does_not_converge(monkeypatch):
    trees, fit, modes = trees_at(np.random.default_rng(8).random((300, 3))), RidgeCV.fit, []

    def failing(self, *arguments):
        modes.append(self.gcv_mode)
        if self.gcv_mode == "svd":
            raise np.linalg.LinAlgError("SVD did not converge")
        return fit(self, *arguments)

    monkeypatch.setattr(RidgeCV, "fit", failing)
    values = Emulator(AIMS, trees, Region.of(trees.points)).values(TRUTH[None])[0]
    assert modes == ["svd", "eigen"] and values == pytest.approx(TRUE.ravel(), rel=1e-3)


def closed_in(aims, **options):
    random, waves = np.random.default_rng(2), []

    def grow(points, sites):
        waves.append(trees_at(points, **options))
        return waves[-1]

    for check in islice(run_waves(aims, spread_evenly(aims, random), None, 0, grow, random), 30):
        if check.has_converged:
            return waves, check
    pytest.fail("the waves did not converge")


def test_waves_close_in_on_the_truth():
    waves, check = closed_in(AIMS)
    trees, random = sum(waves[1:], waves[0]), np.random.default_rng(3)
    best = proposals.candidates(AIMS, trees, len(trees), 1, False, random).points
    assert best[0, :2] == pytest.approx(TRUTH[:2], abs=2e-3) and check.error < 1e-3


def varying(points, random, scatter=0.3):
    """Each tree's values are off by chance, and right on average."""
    trees = trees_at(points)
    return replace(
        trees, values=trees.values * random.lognormal(-(scatter**2) / 2, scatter, (len(points), 2))
    )


def test_it_gives_the_mean_of_trees_that_vary():
    random = np.random.default_rng(6)
    trees = varying(random.random((4000, 3)), random)
    emulator = Emulator(replace(AIMS, trees_averaged=8), trees, Region.of(trees.points))
    assert (emulator.values(TRUTH[None])[0] / TRUE.ravel()).mean() == pytest.approx(1, abs=0.015)


@pytest.mark.parametrize(("bias", "scatter"), [(0.0, 0.05), (0.05, 0.0), (0.04, 0.04)])
def test_averaging_cuts_the_error_that_is_chance_but_not_the_emulators_own(bias, scatter):
    aims, random = replace(AIMS, trees_averaged=8), np.random.default_rng(7)
    known = trees_at(random.random((300, 3)))
    points = _with_twins(aims, TRUTH + random.normal(0, 0.01, (6000, 3)))
    unseen = varying(points, random, scatter)
    unseen = replace(unseen, values=unseen.values * (1 + bias))
    found = _unseen_error(Emulator(aims, known, Region.of(known.points)), unseen)
    assert found == pytest.approx((bias**2 + scatter**2 / 8) / 0.05**2, rel=0.2)


def test_waves_stay_away_from_where_trees_die():
    waves, _ = closed_in(AIMS, dies=lambda points: points[:, 2] > 0.35)
    assert waves[0].is_sound.mean() < 0.4 and waves[-1].is_sound.all()


def test_waves_that_find_no_living_tree_end():
    waves, check = closed_in(AIMS, dies=lambda points: np.ones(len(points), bool))
    assert len(waves) == 4 and check.error == np.inf


def test_draws_have_the_spread_of_the_closed_form_and_an_idle_parameter_fills_its_bounds():
    random = np.random.default_rng(4)
    draws = proposals.draws(AIMS, trees_at(random.random((400, 3))), 300, random).points
    slopes = np.column_stack(
        [(at_every_stand(TRUTH + 1e-6 * axis) / TRUE - 1).ravel() / 1e-6 for axis in np.eye(3)[:2]]
    )
    expected = 0.05 * np.sqrt(np.diag(np.linalg.inv(slopes.T @ slopes)))
    assert draws.std(axis=0)[:2] == pytest.approx(expected, rel=0.2)
    assert draws.mean(axis=0)[:2] == pytest.approx(TRUTH[:2], abs=0.3 * expected.max())
    assert np.ptp(np.quantile(draws[:, 2], [0.05, 0.95])) == pytest.approx(0.9, abs=0.08)


@pytest.mark.slow
@pytest.mark.parametrize("holders", [1, STANDS])
def test_an_interval_covers_as_claimed_however_few_stands_hold_its_parameter(holders):
    random, covered = np.random.default_rng(5), []
    trees, errors = trees_at(random.random((200, 3))), 0.05 * TRUE
    errors[holders:, 0] = 1e6
    for _ in range(30):
        measured = TRUE * (1 + random.normal(0, 0.05, TRUE.shape))
        draws = proposals.draws(aims_of(measured, errors), trees, 60, random).points
        low, high = np.quantile(draws[:, 0], [0.05, 0.95], method="weibull")
        covered.append(low <= TRUTH[0] <= high)
    assert np.mean(covered) >= 0.8
