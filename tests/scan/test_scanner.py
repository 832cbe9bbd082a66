from dataclasses import replace

import numpy as np
import pytest

import calibrate
from calibrate.scan.quality.residuals import residuals_m

POLE = calibrate.Tree.from_columns(
    parent=[-1], order=1, start=[0, 0, 0], axis=[0, 0, 1], length_m=3, radius_m=0.1
)


def test_one_scanner_sees_the_near_side_with_the_expected_count_of_rays():
    points = calibrate.scan_tree(POLE, positions=1, step_deg=0.1, noise_m=0)
    assert np.hypot(*points[:, :2].T) == pytest.approx(0.1, abs=0.0015)
    towards = points[:, :2].mean(axis=0)
    assert (points[:, :2] @ towards > -1e-3).all()
    window = 2 * np.arcsin(0.1 / 4) * 2 * np.arctan(1.5 / (4 - 0.1 * np.pi / 4))
    assert len(points) == pytest.approx(window / np.radians(0.1) ** 2, rel=0.04)


def test_noise_is_along_the_ray_and_follows_the_seed():
    clean, noisy = (calibrate.scan_tree(POLE, step_deg=0.2, noise_m=n) for n in (0, 0.004))
    assert np.sqrt(((noisy - clean) ** 2).sum(axis=1).mean()) == pytest.approx(0.004, rel=0.03)
    np.testing.assert_array_equal(noisy, calibrate.scan_tree(POLE, step_deg=0.2, noise_m=0.004))
    assert not np.array_equal(noisy[:9], calibrate.scan_tree(POLE, step_deg=0.2, seed=2)[:9])


def test_sparse_needles_cast_a_quarter_of_their_area():
    shoot = replace(POLE, radius_m=np.array([1e-6]), needle_area_m2=np.array([0.03]))
    points = calibrate.scan_tree(shoot, distance_m=20, positions=1, step_deg=0.003)
    # Needles lean only 37 degrees from the shoot, so from the side they show a little more.
    assert 1 < len(points) * (20 * np.radians(0.003)) ** 2 / (0.03 / 4) < 1.2


def test_a_tree_in_map_coordinates_is_scanned_as_sharply(forked):
    moved = replace(forked, start=forked.start + np.array([5e5, 68e5, 100]))
    assert (
        residuals_m(calibrate.scan_tree(moved, step_deg=0.3, noise_m=0), moved, 0.1).mean() < 5e-4
    )


@pytest.mark.parametrize("setting", [{"positions": 0}, {"step_deg": 0}, {"noise_m": np.nan}])
def test_impossible_settings_are_refused(setting):
    with pytest.raises(calibrate.InputError, match=next(iter(setting))):
        calibrate.scan_tree(POLE, **setting)
