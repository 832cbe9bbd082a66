import math
from functools import partial

import numpy as np
import pytest
from scipy.optimize import curve_fit

import calibrate
from calibrate.analysis.fit.estimates import plateau_end, standard_errors
from calibrate.models import registry
from calibrate.search.interface import Problem
from calibrate.search.least_squares import NARROW, search, slopes
from calibrate.search.stepping import Stepper

TIMES = np.linspace(0, 4, 30)


def tried(residuals, budget, **problem):
    """Every point that the search proposes within a budget."""
    stepper, points, answer = Stepper(partial(search, Problem(seed=1, **problem))), [], None
    while len(points) < budget:
        batch = stepper.step(answer)
        points += list(batch.points)
        answer = [residuals(point) for point in batch.points]
    stepper.close()
    return np.array(points[:budget])


def best(residuals, budget, **problem):
    points = [p for p in tried(residuals, budget, **problem) if residuals(p) is not None]
    return min(points, key=lambda point: np.square(residuals(point)).sum())


def decay(times, size, rate, level):
    return 10 * size * np.exp(-3 * rate * times) + level


def test_finds_the_minimum_that_curve_fit_finds():
    measured = decay(TIMES, 0.3, 0.6, 0.2) + np.random.default_rng(0).normal(0, 0.03, 30)
    expected, _ = curve_fit(decay, TIMES, measured, (0.3, 0.6, 0.2))
    found = best(lambda point: decay(TIMES, *point) - measured, 150, dimensions=3)
    np.testing.assert_allclose(found, expected, rtol=1e-4)


def test_alternation_finds_whole_numbers_that_smooth_parameters_can_mimic():
    def model(point):
        power, waves = np.floor(8 * point[2:])
        return 5 * point[0] * (TIMES / 4) ** power + point[1] * np.sin(waves * TIMES)

    truth = np.array([0.7, 0.4, 0.45, 0.8])
    found = best(lambda point: model(point) - model(truth), 800, dimensions=4, stepwise=(2, 3))
    np.testing.assert_allclose(found[:2], truth[:2], rtol=1e-5)
    assert np.floor(8 * found[2:]).tolist() == [3, 6]


def test_works_with_stepwise_dimensions_alone():
    found = best(lambda point: np.floor(20 * point) - (3, 17), 300, dimensions=2, stepwise=(0, 1))
    assert np.floor(20 * found).tolist() == [3, 17]


def test_goes_round_failures_and_stops_at_a_bound():
    def residuals(point):
        return None if point[0] > 0.6 else point - (0.55, -0.2)

    found = best(residuals, 200, dimensions=2, start=np.array([0.9, 0.9]))
    np.testing.assert_allclose(found, (0.55, 0), atol=1e-3)


@pytest.mark.parametrize("answer", [None, np.zeros(2), np.ones(2)])
def test_keeps_asking_when_nothing_makes_a_difference(answer):
    assert np.isfinite(tried(lambda point: answer, 200, dimensions=2, stepwise=(1,))).all()


def test_starts_at_the_start_and_does_not_depend_on_the_budget():
    start = np.array([0.2, 0.9, 0.5])
    problem = {"dimensions": 3, "stepwise": (2,), "start": start}
    short, long = (tried(lambda p: decay(TIMES, *p) - 1, n, **problem) for n in (100, 300))
    np.testing.assert_array_equal(short, long[:100])
    np.testing.assert_array_equal(short[0], start)


def test_slopes_ignore_a_jump_and_stay_inside_the_cube():
    def residuals(points):
        assert ((points >= 0) & (points <= 1)).all()
        return [np.array([3 * x + (x > 0.5), y * y]) for x, y in points]

    point = np.array([0.5, 1.0])
    jacobian = slopes(residuals, point, residuals(point[None])[0], [0, 1], NARROW)
    np.testing.assert_allclose(jacobian, [[3, 0], [0, 2]], atol=1e-5)


@pytest.mark.parametrize("growth", [0, 2])
def test_standard_errors_match_the_scatter_of_repeated_fits(growth):
    random, design = np.random.default_rng(2), np.vander(np.linspace(0.1, 4, 60), 2)
    estimates, errors = [], []
    for _ in range(400):
        measured = random.normal(0, design[:, 0] ** growth)
        estimates.append(np.linalg.lstsq(design, measured)[0])
        errors.append(standard_errors(design, design @ estimates[-1] - measured, np.empty((60, 0))))
    assert np.mean(errors, axis=0)[0] == pytest.approx(np.std(estimates, axis=0)[0], rel=0.12)
    assert (abs(np.array(estimates)) < 2 * np.array(errors)).mean() > 0.93


def test_standard_error_of_a_mean_ignores_rows_without_weight():
    sample = np.array([1.0, 4.0, 2.0, 9.0])
    jacobian, residuals = np.append(np.ones(4), 0)[:, None], np.append(sample.mean() - sample, 0)
    (error,) = standard_errors(jacobian, residuals, np.empty((5, 0)))
    assert error == pytest.approx(sample.std(ddof=1) / 2)


def test_what_cannot_be_fixed_has_no_finite_error():
    jacobian = np.column_stack([TIMES, 2 * TIMES, 0 * TIMES, TIMES**2, TIMES**3])
    errors = standard_errors(jacobian, np.sin(9 * TIMES), TIMES[:, None] ** 3)
    assert np.isinf(errors).tolist() == [True, True, True, False, True]
    assert np.isnan(standard_errors(np.eye(2), np.zeros(2), np.empty((2, 0)))).all()


@pytest.mark.filterwarnings("ignore::calibrate.errors.InputWarning")
def test_a_stochastic_models_error_follows_its_trend(tmp_path, monkeypatch):
    def grow(values, years, seed):
        # It rises by small jumps, with a tenth of the slope between them.
        rate = 0.1 * values["rate"] + 0.9 * round(values["rate"], 4)
        return {"age": range(1, years + 1), "height_m": [rate] * years}

    monkeypatch.setattr(registry, "_models", {})
    monkeypatch.setitem(registry.REGISTRATIONS, "model rough", None)  # Removed after the test.
    rate = calibrate.Parameter("rate", 0.3, (0.1, 1.0))
    calibrate.register_function("rough", grow, [rate], stochastic=True)
    heights = [0.48, 0.53, 0.47, 0.52]
    rows = [f"{age},{height}" for age, height in enumerate(heights, 1)]
    (tmp_path / "simulated.csv").write_text("\n".join(["age,height_m", *rows]))
    (tmp_path / "fit.toml").write_text("""
        model = "rough"
        targets = [{ file = "simulated.csv" }]
        search = { method = "least-squares", evaluations = 30, replicates = 1 }
        """)
    results = calibrate.run(
        tmp_path / "fit.toml", tmp_path / "run", jobs=1, progress=False, report=False
    )
    expected = np.std(heights, ddof=1) / 2
    assert results.estimates["standard_error"][0] == pytest.approx(expected, rel=0.02)


def test_plateau_ends():
    def same(value):
        return min(math.floor(4 * value), 5) == 2

    assert plateau_end(same, 0.6, math.inf, 1) == pytest.approx(0.75, abs=1e-3)
    assert plateau_end(same, 0.6, 0, 1) == pytest.approx(0.5, abs=1e-3)
    assert plateau_end(same, 0.6, 0.55, 1) == 0.55
    assert plateau_end(lambda value: value > 0, 0.6, math.inf, 1) == math.inf
