"""The paper's genetic algorithm: pygad, with the real-valued operators of R's GA package.

The settings are those of Sievänen et al. (2018), the operators those of Scrucca (2013).
"""

import logging
from typing import Any

import numpy as np
import pygad

from calibrate.arrays import Floats, Integers
from calibrate.search.convergence import Progress
from calibrate.search.interface import Evaluate, Problem

POPULATION = 50
ELITES = 2
CROSSOVER_PROBABILITY = 0.8
MUTATION_PROBABILITY = 0.1

_PATIENT_GENERATIONS = 10
_SILENT = logging.Logger(__name__, logging.CRITICAL + 1)


def selection_probabilities(fitness: Floats) -> Floats:
    """Linear scaling: the best gets twice the mean, unless the worst would then be negative."""
    finite = np.isfinite(fitness)
    if not finite.any():
        return np.full(len(fitness), 1 / len(fitness))
    shifted = np.where(finite, fitness - min(fitness[finite].min(), 0), 0.0)
    low, mean, high = shifted.min(), shifted.mean(), shifted.max()
    if not low < mean < high:
        return np.full(len(fitness), 1 / len(fitness))
    slope = mean / max(high - mean, mean - low)
    scaled = np.maximum(mean + slope * (shifted - mean), 0)
    return scaled / scaled.sum()


def select(fitness: Floats, count: int, ga: Any) -> tuple[Floats, Integers]:
    chances = selection_probabilities(np.asarray(fitness, dtype=float))
    chosen = ga.numpy_random_generator.choice(len(fitness), size=count, p=chances)
    return ga.population[chosen].copy(), chosen


def cross(parents: Floats, size: tuple[int, int], ga: Any) -> Floats:
    """Most pairs become two complementary averages, with a new weight for each gene."""
    random = ga.numpy_random_generator
    offspring = np.array(parents, dtype=float)[random.permutation(len(parents))]
    for first in range(0, len(offspring) - 1, 2):
        if random.random_sample() < CROSSOVER_PROBABILITY:
            exchanged = random.random_sample(size[1]) * (offspring[first + 1] - offspring[first])
            offspring[first] += exchanged
            offspring[first + 1] -= exchanged
    return offspring[: size[0]]


def mutate(offspring: Floats, ga: Any) -> Floats:
    """One individual in ten has one gene drawn anew."""
    random = ga.numpy_random_generator
    for individual in offspring:
        if random.random_sample() < MUTATION_PROBABILITY:
            individual[random.randint(len(individual))] = random.random_sample()
    return offspring


def search(problem: Problem, evaluate: Evaluate) -> None:
    size = max(problem.population or POPULATION, ELITES + 2)
    first = np.random.default_rng(problem.seed).random((size, problem.dimensions))
    if problem.start is not None:
        first[0] = problem.start

    progress = Progress(problem, _PATIENT_GENERATIONS)

    def fitness(ga: Any, individuals: Floats, indices: Any) -> Floats:
        losses = evaluate(np.array(individuals, dtype=float))
        progress.add(losses.min())
        return -losses

    pygad.GA(
        num_generations=2**31 - 1,
        initial_population=first,
        num_parents_mating=size,
        fitness_func=fitness,
        fitness_batch_size=size,
        parent_selection_type=select,
        crossover_type=cross,
        mutation_type=mutate,
        keep_elitism=ELITES,
        random_seed=problem.seed % 2**32,
        suppress_warnings=True,
        logger=_SILENT,
    ).run()
