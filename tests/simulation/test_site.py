import math

import numpy as np
import pytest

from calibrate.simulation.site import Site, Trial, first_guess, height_miss, solve


def solved(height_at, height_m, site):
    """The site of a stand of 20 years whose tree grows evenly, and the growths that it took."""
    tried = []

    def grow(value):
        tried.append(value)
        grown_m = height_at(value)
        return Trial(height_miss({20: height_m}, {20: grown_m}) if grown_m else -math.inf, 20)

    def sapling(value, ages):
        return {age: height_at(value) * age / 20 for age in ages if height_at(value)}

    return solve(site, first_guess(site, {20: height_m}, sapling), grow), len(tried)


@pytest.mark.parametrize(
    ("height_at", "low"),
    [
        (lambda site: 5 * site**0.5, 0.05),
        (lambda site: 5 * site**3, 0.05),
        (lambda site: 12 / site, 0.05),
        (lambda site: 1 + site / 2, 0.0),
        (lambda site: (site > 1.8) * 2 * site, 0.05),
    ],
    ids=["gentle", "steep", "falling", "from zero", "dead on the usual site"],
)
def test_the_site_is_found_however_height_answers_to_it(height_at, low):
    for height_m in (4, 9, 6.5, 7):
        found, _ = solved(height_at, height_m, Site("site", low, 20, 1e-5, 1.0))
        assert height_at(found) == pytest.approx(height_m, rel=2e-5)


def test_a_stand_takes_few_growths_and_a_hopeless_model_is_given_up():
    heights_m, site = np.random.default_rng(1).uniform(4, 9, 40), Site("site", 0.05, 20, 0.02, 1.0)
    assert max(solved(lambda value: 5 * value**0.5, each, site)[1] for each in heights_m) <= 3
    assert solved(lambda value: 5 * value**0.8, 7, site)[1] == 1
    assert solved(lambda value: 0.8, 7, site)[1] == 2
    assert solved(lambda value: 5 * value**0.5, 40, site)[0] == 20
