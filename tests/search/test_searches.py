from functools import partial
from types import SimpleNamespace

import numpy as np
import pytest

from calibrate.search import find_search, genetic
from calibrate.search.interface import Problem
from calibrate.search.stepping import Stepper

METHODS = ["cma", "ga", "annealing", "random"]


def bowl(points):
    return ((points - 0.7) ** 2).sum(axis=1) + 1e-3


def trace(method, budget, loss=bowl, abandon=False, **problem):
    stepper = Stepper(
        partial(find_search(method), Problem(**{"dimensions": 8, "seed": 1} | problem))
    )
    points, answer = [], None
    while len(points) < budget:
        batch = stepper.step(answer)
        points += list(batch.points)
        answer = loss(batch.points)
        if abandon:
            answer = np.minimum(answer, batch.cutoffs * 1.001)
    stepper.close()
    return np.array(points[:budget])


@pytest.mark.parametrize("method", METHODS[:3])
def test_a_search_beats_random_sampling(method):
    def best(name):
        return np.median([bowl(trace(name, 600, seed=seed)).min() for seed in range(3)])

    assert best(method) < best("random") / 2


@pytest.mark.parametrize("method", METHODS)
def test_the_seed_alone_decides_and_abandoning_changes_nothing(method):
    points = trace(method, 300)
    np.testing.assert_array_equal(points, trace(method, 300, abandon=True))
    assert not np.array_equal(points, trace(method, 300, seed=2))


@pytest.mark.parametrize("method", METHODS)
def test_the_start_is_tried_first(method):
    assert trace(method, 1, start=np.full(8, 0.25))[0].tolist() == [0.25] * 8


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("dimensions", [1, 3])
@pytest.mark.parametrize(
    "loss",
    [
        lambda x: np.where(x[:, 0] < 0.8, np.inf, bowl(x)),
        lambda x: np.zeros(len(x)),
        lambda x: np.full(len(x), np.inf),
    ],
    ids=["mostly-failed", "flat", "all-failed"],
)
def test_awkward_losses_do_not_stop_a_search(method, dimensions, loss):
    points = trace(method, 200, loss, dimensions=dimensions)
    assert points.shape == (200, dimensions) and ((points >= 0) & (points <= 1)).all()


@pytest.mark.parametrize("seed", range(3))
def test_cma_looks_round_again_instead_of_polishing(seed):
    def raised(points):  # The first parameter hardly matters.
        return 0.1 + ((points - 0.5) ** 2 * [0.01, 10, 10, 10]).sum(axis=1)

    points = trace("cma", 600, raised, seed=seed, dimensions=4)
    excess = raised(points) - 0.1
    assert excess.min() < 1e-3 and (excess < 1e-5).mean() < 0.05
    spread = points[300:].std(axis=0)
    assert spread[0] > spread[1:].max() > 0.02


def test_selection_is_scaled_as_in_r():
    best_doubled = genetic.selection_probabilities(-np.array([1.0, 5, 5, 5]))
    np.testing.assert_allclose(best_doubled, [1 / 2, 1 / 6, 1 / 6, 1 / 6])
    worst_dropped = genetic.selection_probabilities(-np.array([1.0, 1, 1, 5]))
    np.testing.assert_allclose(worst_dropped, [1 / 3, 1 / 3, 1 / 3, 0], atol=1e-15)


def test_crossover_and_mutation_are_those_of_r():
    ga = SimpleNamespace(numpy_random_generator=np.random.RandomState(0))
    parents = np.random.default_rng(0).random((4000, 10))
    offspring = genetic.cross(parents, parents.shape, ga)
    np.testing.assert_allclose(offspring.sum(axis=0), parents.sum(axis=0))
    assert 1 - np.isin(offspring[:, 0], parents[:, 0]).mean() == pytest.approx(0.8, abs=0.03)
    changed = (genetic.mutate(parents.copy(), ga) != parents).sum(axis=1)
    assert changed.max() == 1 and changed.mean() == pytest.approx(0.1, abs=0.015)
