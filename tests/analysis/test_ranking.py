"""Made-up losses with a known answer."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest

from calibrate.analysis.ranking import usefulness
from calibrate.analysis.ranking.intervals import Evidence, allowance, telling_count
from calibrate.analysis.ranking.table import Candidate, _among_best
from calibrate.analysis.ranking.verdict import what_would_settle
from calibrate.models.registry import find_model

MODEL = find_model("lignum")
BASKETS = {rules: MODEL.baskets(rules) for rules in MODEL.combinations()}


def of_searches(losses, allowance=0.0):
    """From a row of searches' losses for each combination."""
    best, second = np.sort(losses, axis=1).T[:2]
    return Evidence(
        loss=best,
        second_loss=second,
        allowance=np.zeros(len(best)) + allowance,
        living=np.ones(len(best), bool),
        exact_loss=1e-9,
    )


def of_units(misses):
    """From a row of misses of stands for each combination, whose searches all agree."""
    misses = misses[np.argsort((misses**2).sum(axis=1))]
    loss = (misses**2).sum(axis=1)
    sample = {"residuals": misses, "unit_of_residual": np.arange(misses.shape[1])}
    return Evidence(**vars(of_searches(np.column_stack([loss, loss]))) | sample)


@pytest.mark.parametrize("stuck_share", [0.2, 0.3])
def test_the_interval_covers_the_best_fit_though_some_searches_are_stuck(stuck_share):
    random, covered = np.random.default_rng(1), []
    for _ in range(150):
        truth = random.uniform(1, 2, (3, 1))
        stuck = (random.random((3, 3)) < stuck_share) * random.uniform(0.3, 1, (3, 3))
        low, high = of_searches(truth * np.exp(stuck + random.exponential(0.03, (3, 3)))).interval()
        covered += list((low <= truth[:, 0]) & (truth[:, 0] <= high))
    assert 0.93 <= np.mean(covered) <= 0.975


@pytest.mark.parametrize(("count", "repeats"), [(2, 2), (2, 3), (2, 10), (9, 3)])
def test_the_luck_of_the_search_seldom_rules_out_an_equal(count, repeats):
    random = np.random.default_rng(2)
    trials = 300 if count == 2 else 60
    kept = [
        of_searches(random.lognormal(0, 0.1, (count, repeats))).among_best() for _ in range(trials)
    ]
    assert np.mean(kept) >= 0.95


@pytest.mark.parametrize("stands", [5, 20])
def test_the_luck_of_the_sample_seldom_rules_out_an_equal_and_is_covered(stands):
    random, kept, covered = np.random.default_rng(3), [], []
    for _ in range(250):
        misses = random.normal(size=stands) + random.normal(0, 0.5, (2, stands))
        evidence = of_units(misses / stands**0.5)
        kept.append(evidence.among_best().all())
        low, high = evidence.interval()
        covered += list((low <= 1.25) & (high >= 1.25))
    assert np.mean(kept) >= 0.93 and 0.9 <= np.mean(covered) <= 0.975


@pytest.mark.parametrize("likeness, unevenness", [(0.0, 0.0), (0.3, 0.0), (0.0, 0.8)])
def test_stands_of_many_measurements_seldom_name_one_of_two_equals(likeness, unevenness):
    """Both rules are as far from the truth. A stand's misses go together, and differ in size."""
    random, stands, facts, named = np.random.default_rng(7), 6, 36, []
    for _ in range(1000):
        noise, *faults = likeness**0.5 * random.normal(size=(3, stands, 1)) + (
            1 - likeness
        ) ** 0.5 * random.normal(size=(3, stands, facts))
        noise *= random.uniform(0.6, 1.4, (stands, 1))
        sizes = random.lognormal(0, unevenness, (2, stands, 1)) if unevenness else np.ones(2)
        faults = [0.5 * size * own / own.std() for size, own in zip(sizes, faults, strict=True)]
        misses = np.array([(noise + own).ravel() for own in faults])
        units = np.arange(stands).repeat(facts)
        evidence = replace(of_units(misses), unit_of_residual=units, facts_per_unit=facts)
        named.append(not evidence.among_best().all())
    assert np.mean(named) <= 0.06


def test_a_rival_that_is_behind_in_every_stand_is_not_excused_by_failing_in_one():
    def kept(factors):
        misses = np.array([np.ones(6 * 36), np.repeat(factors, 36) ** 0.5])
        units = np.arange(6).repeat(36)
        return replace(of_units(misses), unit_of_residual=units, facts_per_unit=36).among_best()

    assert kept([8, 4, 2, 2, 2, 2.5]).tolist() == [True, False]
    assert kept([8, 1, 1, 1, 1, 1]).all()


def test_many_stands_do_not_outweigh_an_error_that_they_share():
    noise = np.random.default_rng(8).normal(size=200)
    evidence = of_units(np.array([noise, noise + 0.7]))
    assert evidence.among_best().tolist() == [True, False]
    assert replace(evidence, shared_errors=np.full((1, 200), 0.35)).among_best().all()
    assert not replace(evidence, shared_errors=np.full((1, 200), 0.02)).among_best().all()


def test_a_lead_on_few_held_out_stands_must_also_show_in_the_fit():
    held_out, fitted = of_searches([[1, 1], [3, 3]]), of_searches([[1, 1], [1.005, 1.005]])
    candidates = [SimpleNamespace(is_poorly_emulated=False)] * 2
    assert _among_best([held_out, held_out], candidates).tolist() == [True, False]
    assert _among_best([held_out, fitted], candidates).all()


def test_pairing_shows_a_gap_that_the_intervals_hide():
    shared = np.random.default_rng(4).normal(size=40)
    evidence = of_units(np.array([shared, shared + 0.2 * np.sign(shared)]))
    low, high = evidence.interval()
    assert low[1] < high[0] and evidence.among_best().tolist() == [True, False]
    assert evidence.chance_best()[0] > 0.99


def test_parameters_must_earn_their_keep_but_are_never_held_against_a_fit():
    for losses, expected in [
        ((0.9, 1), [True, True]),
        ((0.5, 1), [True, False]),
        ((1, 1), [True, True]),
    ]:
        evidence = of_searches(np.column_stack([losses, losses]), allowance=np.array([0.3, 0.1]))
        assert evidence.among_best().tolist() == expected
        assert evidence.chance_best()[0] == pytest.approx(1 / sum(expected), abs=0.02)


def test_other_measurements_are_advised_only_when_the_gap_is_surely_small():
    random = np.random.default_rng(5)
    advice = [
        what_would_settle(of_searches(random.lognormal([[0], [0.1]], 0.1, (2, 3))), [0, 1], "trees")
        for _ in range(200)
    ]
    assert np.mean(["other measurements" in each for each in advice]) <= 0.025
    assert np.mean(["replicates" in each for each in advice]) >= 0.9
    alike = of_searches([[1, 1.001], [1.005, 1.006]])
    assert "other measurements" in what_would_settle(alike, [0, 1], "trees")
    assert "more stands" in what_would_settle(
        of_units(random.normal(size=(2, 8))), [0, 1], "stands"
    )


def test_searches_that_end_far_apart_are_not_called_enough():
    agreeing = of_units(np.random.default_rng(0).normal(size=(2, 6)))
    apart = replace(agreeing, second_loss=1.5 * agreeing.loss)
    assert "not longer searches" in what_would_settle(agreeing, [0, 1], "stands")
    assert "raise replicates too" in what_would_settle(apart, [0, 1], "stands")


@pytest.mark.parametrize(("second", "is_settled"), [([], True), ([1.1], True), ([1.5], False)])
def test_a_fit_is_settled_only_if_its_second_search_ended_near_it(second, is_settled):
    searches = [
        SimpleNamespace(fitted=SimpleNamespace(loss=loss), row={"converged": True})
        for loss in [1.0, *second]
    ]
    assert Candidate(searches, []).is_settled == is_settled


def test_usefulness_intervals_cover_as_claimed():
    random = np.random.default_rng(3)
    has_boost = np.array(["boost" in rules for rules in BASKETS])
    misfits = random.normal(0, 0.3, (18, 20)) + 0.5 * has_boost[:, None] * random.normal(size=20)
    truth, covered = (misfits**2).sum(axis=1) + 20, []
    worth = 100 * (truth[~has_boost].mean() - truth[has_boost].mean()) / truth.mean()
    for _ in range(100):
        misses = misfits + random.normal(size=20)
        contrast = np.where(has_boost, -1, 1)[np.argsort((misses**2).sum(axis=1))] / 9
        evidence = of_units(misses)
        found = usefulness.worth_of(contrast, evidence.loss, evidence)
        covered.append(found["low"] <= worth <= found["high"])
    assert 0.92 <= np.mean(covered) <= 0.975 and found["high"] - found["low"] < 100


def test_usefulness_is_the_papers_definition():
    losses = np.array(
        [1.0 - 0.3 * ("ebh" in rules) + 0.2 * ("boost" in rules) for rules in BASKETS]
    )
    ranking = pd.DataFrame({"rules": list(BASKETS), "loss": losses, "LH": losses})
    rules = pd.DataFrame(usefulness.rule_usefulness(ranking, None, BASKETS, ["LH"]))
    found = rules[rules["term"] == "ALL"].set_index("rule")["usefulness"].to_dict()
    expected = {"lignum": -15, "vigor": -15, "ebh": 30, "space": 0, "budview": 0, "boost": -20}
    assert found == pytest.approx(expected, abs=1e-9)
    added = pd.DataFrame(usefulness.addition_usefulness(ranking, None, BASKETS))
    np.testing.assert_allclose(
        added["usefulness"], -20 * added["added"].str.contains("boost"), atol=1e-9
    )


def test_exact_fits_are_equal_and_beat_any_other():
    evidence = of_searches([[0.0, 1e-20], [1e-14, 1e-12], [1.0, 1.2]])
    assert evidence.interval()[0][0] == 0 and evidence.among_best().tolist() == [True, True, False]


@pytest.mark.parametrize(
    ("stands", "scales", "needed", "needless"),
    [(8, [1] * 3, 2, 4), (8, [1] + [0.1] * 9, 2, 4), (6, [1] * 3, 10, 7), (21, [1] * 3, 10, 7)],
)
def test_needless_parameters_seldom_win(stands, scales, needed, needless):
    random, scale, named = np.random.default_rng(6), np.repeat(scales, stands), []
    for _ in range(150):
        noise = scale * random.normal(size=len(scale))
        slopes = scale[:, None] * random.normal(size=(len(scale), needed + needless))
        misses = [noise - s @ np.linalg.lstsq(s, noise)[0] for s in (slopes, slopes[:, :needed])]
        count = telling_count(misses[1], np.arange(len(scale)) // stands)
        spent = np.array([needed + needless, needed]) / count
        evidence = replace(
            of_units(np.array(misses)),
            unit_of_residual=np.arange(len(scale)) % stands,
            allowance=allowance(spent),
            spent_share=spent.min(),
        )
        named.append(not evidence.among_best()[1])
    assert np.mean(named) <= 0.05
