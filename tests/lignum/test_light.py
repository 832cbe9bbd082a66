import numpy as np
import plain_lignum as plain
import pytest

from calibrate.models.lignum import light
from calibrate.models.lignum.pairwise_shading import trace_pairs
from calibrate.models.lignum.shoots import foliated_shoots
from calibrate.models.lignum.sky import overcast_sky
from calibrate.models.lignum.voxel_shading import fill_grid, trace_grid


def test_the_sky_has_the_published_beams():
    sky = overcast_sky("equal-area", 6, 5, 1200.0, ())
    intensities, counts = np.unique(sky[:, 3].round(3), return_counts=True)
    assert dict(zip(intensities, counts, strict=True)) == {
        45.183: 6, 58.099: 6, 65.004: 6, 76.921: 5, 82.279: 4, 76.246: 3, 98.915: 1,
    }  # fmt: skip
    assert sky[:, 2] @ sky[:, 3] == pytest.approx(1200)


def test_the_sky_of_216_sectors_is_the_overcast_one():
    sky = overcast_sky("equal-angle", 9, 24, 1200.0, ())
    assert len(sky) == 216
    assert sky[:, 3].sum() == pytest.approx(1200 * 12 / 7, rel=0.005)  # The closed form.


def test_a_blocked_band_gives_no_light():
    sky = overcast_sky("equal-area", 6, 5, 1200.0, (100, 0, 0, 0, 0, 0, 50))
    assert sky[:, 3].sum() == pytest.approx(2051.09 - 6 * 45.183 - 98.915 / 2, abs=0.02)


@pytest.mark.parametrize(("years", "rules"), [(1, "lignum"), (9, "ebh+boost"), (20, "lignum")])
def test_voxel_depths_match_exact_chords(years, rules):
    pine = plain.grown_pine(years, rules)
    numbers, shoots = foliated_shoots(pine.segments)
    grid = fill_grid(shoots, len(numbers), pine.size.low_corner_m, pine.star_extinction)
    depths = trace_grid(*grid, pine.sky)
    depth = plain.voxel_depth_function(pine.segments)
    columns = np.random.default_rng(1).choice(len(numbers), 12)
    expected = [[depth(pine.segments[numbers[c]], beam[:3]) for c in columns] for beam in pine.sky]
    assert np.max(expected) > 0.02
    np.testing.assert_allclose(depths[:, columns], expected, atol=2e-5, rtol=2e-5)


def test_pairwise_depths_match_a_march_through_the_cylinders():
    pine = plain.grown_pine(3)
    pine.segments["needles_kgC"][1:6] = 0  # Bare wood, to block some beams.
    numbers, shoots = foliated_shoots(pine.segments)
    depths = trace_pairs(pine.segments, numbers, shoots, pine.sky, pine.curve("shoot_extinction"))
    cases = [(beam, column) for beam in (0, 8, 15, 22, 30) for column in (0, 1, 2, 7, 20)]
    found = np.array([depths[case] for case in cases])
    expected = [plain.pairwise_depth(pine.segments, numbers[c], pine.sky[b, :3]) for b, c in cases]
    assert np.isinf(expected).any() and np.isfinite(expected).sum() > 15
    np.testing.assert_allclose(np.exp(-found), np.exp(-np.array(expected)), atol=0.005)


def test_absorption_matches_the_formulas():
    pine = plain.grown_pine(12)
    numbers, shoots = foliated_shoots(pine.segments)
    depths = np.random.default_rng(2).exponential(size=(31, shoots.shape[1])).astype(np.float32)
    stand = (4000.0, pine.size.needle_area_m2, pine.crown_base_m, pine.size.height_m, 0.14)
    forest = light.surrounding_forest(*stand)
    absorbed = light.absorb(
        pine.segments, numbers, shoots, depths, pine.sky, forest, pine.extinction_by_sine
    )

    total = 0.0
    for column, segment in enumerate(pine.segments[numbers]):
        through = [plain.forest_transmission(segment, beam[:3], *stand) for beam in pine.sky]
        arriving = pine.sky[:, 3] * through * np.exp(-depths[:, column])
        assert segment["light"] == pytest.approx(arriving.sum() / 2051.09, rel=1e-5)
        total += arriving @ [
            plain.silhouette(segment, plain.angle_to(segment, b[:3])) for b in pine.sky
        ]
    assert absorbed == pytest.approx(total, rel=1e-4)


def test_shading_by_foliage_above_follows_equations_5_and_6():
    segments = plain.grown_pine(5, "shortening", "pine-1996").segments
    numbers, _ = foliated_shoots(segments)
    heights = np.array([plain.point(each, 0.5)[2] for each in segments[numbers]])
    light.shade_by_foliage_above(segments, numbers, np.argsort(-heights))
    reach = max(
        np.hypot(*plain.point(each, 1)[:2]) + each["sleeve_m"] for each in segments[numbers]
    )
    above_kg = np.array(
        [2 * segments["needles_kgC"][numbers][heights > z + 1e-5].sum() for z in heights]
    )
    expected = 1 / (1 + 5.43 * (above_kg / (np.pi * reach**2)) ** 0.58)
    np.testing.assert_allclose(segments["light"][numbers], expected)
