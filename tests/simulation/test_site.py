import math

import numpy as np
import pytest

import calibrate
from calibrate.simulation.observing import observe
from calibrate.simulation.plan import Plan, Unit, Visit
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


class Uneven(calibrate.Model):
    """Each seed's tree grows at a pace of its own, and that of seed 3 dies."""

    name = "uneven"

    def grow(self, parameters, years):
        for age in range(1, years + 1):
            if parameters.seed == 3 and age > 2:
                raise calibrate.GrowthEnded("dead", "it was smothered")
            height_m = parameters.values["site"] * age * (1 + parameters.seed / 10)
            yield calibrate.Stage(age=age, observe={"height_m": height_m}.get)


@pytest.mark.parametrize("likely_site", [None, 0.9])
def test_a_stands_trees_share_the_site_on_which_their_mean_has_its_height(likely_site):
    unit = Unit("A", [Visit(10, quantities=("height_m",))], {10: 5.5}, likely_site)
    plan = Plan([unit], Site("site", 0.05, 20, 1e-5, 1.0), seeds=4)
    first = calibrate.ParameterSet(model="uneven", rules="uneven", values={}, seed=0)
    *living, dead = found = list(observe(Uneven(), {"A": first}, plan))
    assert [each.site for each in found] == pytest.approx([0.5] * 4, rel=1e-4)
    assert [each.values["height_m"] for each in living] == pytest.approx([5, 5.5, 6], rel=1e-4)
    assert dead.note.code == "dead"
