"""The kernels against plain, slow versions and closed forms."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import isotonic_regression

from calibrate.scan.branches import Skeleton
from calibrate.scan.fitting import Cylinder, fit_cylinder, support
from calibrate.scan.grid import build_grid, in_ball, nearest_cylinders
from calibrate.scan.paths import cheapest_paths, link_patches
from calibrate.scan.wood import taper

seeds = st.integers(0, 10**6)


@given(seeds, st.floats(0.01, 0.7))
def test_a_ball_holds_the_points_within_its_radius(seed, radius_m):
    random = np.random.default_rng(seed)
    points, centre = random.random((300, 3)), random.uniform(-0.3, 1.3, 3)
    rows = in_ball(build_grid(points, 0.1), tuple(centre), radius_m, np.arange(300))
    expected = np.flatnonzero(np.linalg.norm(points - centre, axis=1) <= radius_m)
    assert sorted(rows) == expected.tolist()


@given(seeds)
def test_distances_to_cylinders_match_brute_force(seed):
    random = np.random.default_rng(seed)
    points, (start, end) = random.random((300, 3)), random.random((2, 6, 3))
    radius_m, length_m = random.uniform(0, 0.1, 6), np.linalg.norm(end - start, axis=1)
    offset = points[:, None] - start
    along = (offset * (end - start)).sum(axis=2) / length_m
    radial = np.sqrt((offset**2).sum(axis=2) - along**2)
    slow = np.hypot(radial - radius_m, along - along.clip(0, length_m)).min(axis=1)
    _, fast = nearest_cylinders(build_grid(points, 0.1), start, end, radius_m, np.full(6, 0.08))
    np.testing.assert_allclose(fast, np.where(slow <= 0.08, slow, np.inf), atol=1e-9)


def test_a_cylinder_is_fitted_from_one_side_among_clutter():
    random = np.random.default_rng(1)
    turn, along = random.uniform(0, np.pi, 400), random.uniform(-0.2, 0.2, 400)
    bark = np.column_stack([0.1 * np.cos(turn), 0.1 * np.sin(turn), along])
    points = np.vstack(
        [bark + random.normal(0, 0.001, bark.shape), random.normal(0, 0.2, (150, 3))]
    )
    rows, guess = np.arange(len(points)), Cylinder((0.01, -0.01, 0.0), (0.1, 0.0, 0.995), 0.115)
    fit = fit_cylinder(points, rows, guess, 0.2, 0.5)
    assert fit.radius_m == pytest.approx(0.1, abs=0.001)
    np.testing.assert_allclose([*fit.centre[:2], *fit.axis[:2]], 0, atol=0.005)
    assert support(points, rows, fit, 0.2).sectors == pytest.approx(8, abs=0.7)


@given(seeds)
def test_taper_is_isotonic_regression_capped_by_the_parent(seed):
    radius_m, trust = np.random.default_rng(seed).uniform(0.01, 1, (2, 20))
    parent, branch, flags = np.arange(20) - 1, np.repeat([0, 12], [12, 8]), np.zeros(20, bool)
    parent[12] = 5
    skeleton = Skeleton(np.zeros((20, 3)), radius_m, flags, flags, parent, branch)
    stem, limb = (
        isotonic_regression(radius_m[rows], weights=trust[rows], increasing=False).x
        for rows in (slice(12), slice(12, 20))
    )
    np.testing.assert_allclose(taper(skeleton, radius_m, trust), [*stem, *limb.clip(max=stem[5])])


@pytest.mark.parametrize(("longest_gap_m", "reached"), [(0.5, 100), (0.2, 50)])
def test_paths_cross_a_gap_up_to_the_limit(longest_gap_m, reached):
    x = np.append(np.arange(50), np.arange(80, 130)) / 100
    patches, normals = np.outer(x, [1.0, 0, 0]), np.tile([0, 0, 1.0], (100, 1))
    links = link_patches(patches, normals, 0.02, longest_gap_m)
    paths = cheapest_paths(patches, links, np.ones(100, bool), np.zeros(100, int), x, 0.005)
    assert (paths.entry == 0).sum() == reached
    np.testing.assert_allclose(paths.length_m[:reached], x[:reached])
