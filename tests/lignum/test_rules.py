import numpy as np
import plain_lignum as plain
import pytest

import calibrate
from calibrate.models.lignum import year
from calibrate.models.lignum.obstacles import Obstacles, block_shoots, occupy
from calibrate.models.lignum.rules.baskets import PAPER_COMBINATIONS
from calibrate.models.lignum.rules.budview import density_in_view
from calibrate.models.lignum.rules.ebh import strengths
from calibrate.models.lignum.rules.rule import vigor_index
from calibrate.models.lignum.segments import COLUMNS
from calibrate.models.registry import find_model


def flushed(years, rules):
    pine = plain.grown_pine(years, rules)
    year.photosynthesise(pine)
    year.age(pine)
    year.flush_buds(pine)
    year.bend(pine, half_years=1)
    return pine


def test_geometry_matches_rotations_of_the_whole_frame():
    pine = flushed(14, "ebh+boost")
    segments = pine.segments
    assert segments["order"].max() >= 5
    np.testing.assert_allclose(segments["heading"], plain.headings(segments, 1), atol=1e-9)
    tips = [plain.point(segments[parent], 1) for parent in segments["parent"][1:]]
    np.testing.assert_allclose(segments["start_m"][1:], tips, atol=1e-12)


def test_the_first_branch_points_towards_minus_y():
    heading = plain.grown_pine(1).segments[2]["heading"]
    np.testing.assert_allclose(
        heading, [0, -np.sin(np.radians(49)), np.cos(np.radians(49))], atol=1e-12
    )


def test_the_vigor_index_has_the_worked_values_of_nikinmaa_2003():
    parents = [-1, 0, 0, 1, 1, 4, 2, 2, 7, 7]
    diameters = np.array([5, 4, 2, 3, 1.5, 1, 1.5, 1, 0.5, 0.3])
    segments = np.zeros(len(parents), COLUMNS)
    segments["parent"], segments["sapwood_m2"] = parents, diameters**2
    vigor = vigor_index(segments)
    assert (vigor[3], vigor[5], vigor[9]) == pytest.approx((1, 0.25, 0.04))


def test_ebh_strengths_match_a_recursion():
    pine = flushed(8, "ebh")
    shares = pine.by_order("apical_share")
    np.testing.assert_allclose(
        strengths(pine.segments, shares), plain.strengths(pine.segments, shares)
    )


@pytest.mark.parametrize("cone_angle", [0.7, 1.4, 3.1])
def test_budview_matches_a_sum_over_the_cone(cone_angle):
    segments = plain.grown_pine(10, "ebh+boost").segments
    shoots = segments[segments["age"] == 0]
    expected = plain.density_in_view(segments, shoots, cone_angle)
    assert max(expected) > 1
    found = density_in_view(segments, np.ones(len(shoots), bool), cone_angle)
    np.testing.assert_allclose(found, expected, rtol=1e-5, atol=1e-9)


@pytest.mark.parametrize("reach", [0.08, 0.15, 0.35])
def test_space_matches_a_search_of_all_corners(reach):
    pine = flushed(9, "lignum")
    older, shoots = np.split(pine.segments, [pine.first_new])
    lengths = np.random.default_rng(3).uniform(0.04, 0.8, len(shoots))
    lengths[-1] = 1.6
    expected = plain.blocked(older, shoots, lengths, reach)
    assert expected.any() and not expected.all()
    assert block_shoots(Obstacles(*occupy(older), reach), shoots, lengths) == expected.sum()
    np.testing.assert_array_equal(lengths == 0, expected)


def test_crowding_removes_buds_only_when_it_is_felt():
    def grown(rules, **values):
        return calibrate.simulate(rules=rules, years=10, values=values)

    free, felt = grown("lignum"), grown("lignum+budview", p19=0.3)
    unfelt = grown("lignum+budview", p19=90, p20=91, p21=92)
    assert unfelt.acted["budview"] == 0 and unfelt.history.equals(free.history)
    assert felt.acted["budview"] > 0 and not felt.history.equals(free.history)


def test_the_18_combinations_free_the_papers_26_parameters():
    model = find_model("lignum")
    symbols = {each.name: each.symbol for each in model.parameters}
    fitted = {
        rules: {symbols[name] for name in model.fitted(rules)} for rules in PAPER_COMBINATIONS
    }
    assert len(fitted) == 18 == len(model.combinations())
    numbered = {f"p{number}" for number in range(1, 22)}
    assert set().union(*fitted.values()) == numbered | {"mu1", "mu2", "mu3", "R", "alpha"}
    assert fitted["ebh+space"] == {"mu1", "mu2", "mu3", "R", "p15", "p16", "p17", "p18"}
    assert all(each.unit and each.description for each in model.parameters)


@pytest.mark.parametrize(
    ("rules", "message"),
    [("ebh+bugview", "did you mean 'budview'"), ("ebh+space+budview", "both"), ("boost", "lack")],
)
def test_impossible_rules_are_refused(rules, message):
    with pytest.raises(calibrate.InputError, match=message):
        calibrate.simulate(rules=rules)
