"""Made-up losses with a known answer."""

import numpy as np
import pandas as pd
import pytest

from calibrate.analysis.ranking import usefulness
from calibrate.analysis.ranking.intervals import estimate_levels
from calibrate.analysis.ranking.table import rank, verdict
from calibrate.models.registry import find_model

MODEL = find_model("lignum")
BASKETS = {rules: MODEL.baskets(rules) for rules in MODEL.combinations()}
SPREADS = {
    "alike": lambda random, count: np.full(count, 0.15),
    "unlike": lambda random, count: 0.15 * random.lognormal(0, 0.5, count),
}


def replicates(losses):
    rows = [{"rules": rules, "loss": loss} for rules, own in losses.items() for loss in own]
    table = pd.DataFrame(rows).assign(
        weights="own", best_status="ok", converged=True, evaluations=9
    )
    return table.assign(
        LH=table["loss"] / 4,
        BD=table["loss"] * 3 / 4,
        best_loss=table["loss"],
        not_grown=0,
        failed=0,
    )


@pytest.mark.parametrize("spread", SPREADS)
@pytest.mark.parametrize(("count", "repeats"), [(18, 3), (6, 2), (2, 3), (3, 10)])
def test_intervals_and_the_set_of_the_best_cover_as_claimed(spread, count, repeats):
    random = np.random.default_rng(1)
    covered, kept = [], []
    for _ in range(600):
        truth = np.sort(random.uniform(0, 0.1, count))
        logs = random.normal(truth, SPREADS[spread](random, count), (repeats, count))
        levels = estimate_levels(np.exp(logs).T)
        low, high = levels.interval()
        covered += list((low <= np.exp(truth)) & (np.exp(truth) <= high))
        kept.append(levels.among_best()[0])
    assert 0.93 <= np.mean(covered) <= 0.975
    assert np.mean(kept) >= 0.95


def test_two_of_the_same_model_seldom_give_a_winner():
    random = np.random.default_rng(2)
    named = [
        not estimate_levels(random.lognormal(0, 0.2, (2, 3))).among_best().all()
        for _ in range(2000)
    ]
    assert np.mean(named) <= 0.06


def test_usefulness_intervals_cover_as_claimed():
    random = np.random.default_rng(3)
    has_boost = np.array(["boost" in rules for rules in BASKETS])
    truth = random.uniform(0.8, 1.2, 18) * np.where(has_boost, 1.2, 1)
    worth = 100 * (truth[~has_boost].mean() - truth[has_boost].mean()) / truth.mean()
    contrast, covered = np.where(has_boost, -1, 1) / 9, []
    for _ in range(200):
        levels = estimate_levels(truth[:, None] * random.lognormal(0, 0.15, (18, 3)))
        found = usefulness.worth_of(contrast, np.exp(levels.mean), levels)
        covered.append(found["low"] <= worth <= found["high"])
    assert 0.92 <= np.mean(covered) < 1


def test_a_combination_whose_trees_all_die_cannot_win():
    table = replicates({"dies": [1, 1, 1], "lives": [3, 3.1, 1]})
    table.loc[table["loss"] == 1, "best_status"] = "dead"
    ranking, _ = rank(table, ["LH", "BD"])
    assert (ranking["rules"][0], ranking["best_loss"][0]) == ("lives", 3)


def test_a_fit_that_jitter_spoils_neither_wins_nor_is_ruled_out():
    table = replicates({"rough": [3, 3.1, 2.9], "smooth": [1, 1.1, 0.9], "poor": [2, 2.1, 1.9]})
    table.loc[table["rules"] == "rough", "best_loss"] = [0.5, 0.6, 0.55]
    ranking, levels = rank(table, ["LH", "BD"])
    assert ranking["rules"].tolist() == ["smooth", "poor", "rough"]
    assert ranking["among_best"].tolist() == [True, False, True]
    assert verdict(ranking, levels, table).startswith(
        "smooth fits best under jitter, but without it cannot be told from rough."
    )


def test_usefulness_is_the_papers_definition():
    def loss(rules):
        return 1.0 - 0.3 * ("ebh" in rules) + 0.2 * ("boost" in rules)

    ranking, levels = rank(replicates({rules: [loss(rules)] for rules in BASKETS}), ["LH", "BD"])
    np.testing.assert_allclose(ranking["LH"] + ranking["BD"], ranking["loss"])
    rules = pd.DataFrame(usefulness.rule_usefulness(ranking, levels, BASKETS, ["LH", "BD"]))
    found = rules[rules["term"] == "ALL"].set_index("rule")["usefulness"].to_dict()
    expected = {"lignum": -15, "vigor": -15, "ebh": 30, "space": 0, "budview": 0, "boost": -20}
    assert found == pytest.approx(expected, abs=1e-9)
    added = pd.DataFrame(usefulness.addition_usefulness(ranking, levels, BASKETS))
    np.testing.assert_allclose(
        added["usefulness"], -20 * added["added"].str.contains("boost"), atol=1e-9
    )


@pytest.mark.parametrize(
    ("losses", "words"),
    [
        ({"a": [1, 1.1, 0.9], "b": [3, 3.1, 2.9]}, "a fits best"),
        ({"a": [1, 1.3, 0.8], "b": [1.1, 1.4, 0.9]}, "no difference"),
        ({"a": [1, 1, 1], "b": [1, 1, 1]}, "no difference"),
        ({"a": [1, 1.0001, 1], "b": [1.005, 1.005, 1.0051]}, "no difference"),
        ({"a": [0, 0], "b": [1, 1.2]}, "a fits best"),
        ({"a": [1, 1.1, 0.9], "b": [1, 1.1, 1], "c": [5, 5.5, 6]}, "a and b cannot be told apart"),
        ({"a": [1], "b": [2]}, "may be luck"),
        ({"a": [1, 2]}, "nothing to rank"),
    ],
)
def test_the_verdict_says_what_the_losses_support(losses, words):
    table = replicates(losses)
    ranking, levels = rank(table, ["LH", "BD"])
    assert words in verdict(ranking, levels, table)
    assert levels is None or ranking["chance_best"].sum() == pytest.approx(1)


def test_an_exact_fit_has_an_interval_of_zero():
    low, high = estimate_levels([[0.0, 0.0], [1.0, 2.0]]).interval()
    assert low[0] == high[0] == 0 < low[1]
