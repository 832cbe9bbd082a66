import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from calibrate.loss.means import means_of, sample_of
from calibrate.loss.targets import Target


def mean(value, spread=None, trees=1, name="dbh_cm", **more):
    spreads = {} if spread is None else {name: spread}
    return Target(
        label="", age=9, values={name: value}, counts={name: trees}, spreads=spreads, **more
    )


@given(st.lists(st.lists(st.floats(1, 50), min_size=1, max_size=5), min_size=2, max_size=5))
def test_joined_samples_are_the_sample_of_all_their_trees(parts):
    rows = [mean(np.mean(p), np.std(p, ddof=1) if len(p) > 1 else None, len(p)) for p in parts]
    trees = np.concatenate(parts)
    expected = trees.mean(), len(trees), trees.std(ddof=1)
    assert sample_of(rows, "dbh_cm") == pytest.approx(expected, abs=1e-9)


def test_errors_are_pooled_and_floored():
    groups = [[mean(10, 3, 9)], [mean(20, 6, 9)], [mean(30)], [mean(10, 3, 10_000)]]
    errors = [own[0].error for own in means_of(groups)]
    assert errors == pytest.approx([1, 2, 9, 0.3])
    lucky = means_of([[mean(10, 3, 41)], [mean(10, 0, 2)]])[1][0]
    assert lucky.error == pytest.approx(math.sqrt(4 * 9 * 40 / 41 / 5 / 2))
    assert means_of([[mean(10)]])[0][0].is_assumed and not lucky.is_assumed


def test_what_was_weighed_is_compared_as_mass():
    (found,) = means_of([[mean(40, name="needle_area_m2", weighed_kg=kg) for kg in (2, 4)]])[0]
    assert (found.name, found.value) == ("needle_mass_kg", 3)


def test_small_samples_pull_a_fit_less_low_than_plain_weights_do():
    samples = np.random.default_rng(1).gamma(1.5, 1 / 1.5, (300, 10))
    means = [own[0] for own in means_of([[mean(s.mean(), s.std(ddof=1), 10)] for s in samples])]
    levels = np.linspace(0.7, 1.2, 51)
    losses = [sum(each.standard_miss(level) ** 2 for each in means) for level in levels]
    plain = np.average([each.value for each in means], weights=[each.error**-2 for each in means])
    assert abs(levels[np.argmin(losses)] - 1) < 0.6 * (1 - plain)
    assert means[0].standard_miss(means[0].value + 1e-4) == pytest.approx(
        1e-4 / means[0].error, 1e-3
    )
