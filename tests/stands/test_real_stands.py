"""LIGNUM is chaotic, so the least leak from one stand to another shows in these."""

from pathlib import Path

import pandas as pd
import pytest

import calibrate

pytestmark = pytest.mark.filterwarnings("ignore::calibrate.InputWarning")
STANDS = pd.read_csv(Path(__file__).parents[2] / "data" / "pine-stands.csv")
STANDS = STANDS[STANDS["series"] == "Aman-Karagai"]
YOUNG = STANDS[STANDS["age"] <= 13]
QUICK = {"jobs": 1, "progress": False}


def experiment(folder, table, evaluations=1):
    folder.mkdir()
    table.to_csv(folder / "stands.csv", index=False)
    (folder / "fit.toml").write_text(
        'rules = "lignum"\ntargets.file = "stands.csv"\nloss.weights = "errors"\n'
        'parameters.free = ["second_order_factor"]\n'
        f"search = {{ evaluations = {evaluations}, replicates = 1 }}\n[stands]"
    )
    return folder / "fit.toml"


def test_any_order_of_rows_gives_the_same_loss(tmp_path):
    orders = [STANDS, STANDS[::-1], *(STANDS.sample(frac=1, random_state=n) for n in (1, 2))]
    scores = [
        calibrate.score(
            "pine-2018", experiment(tmp_path / str(n), table), values={"forest_extinction": 0.08}
        )
        for n, table in enumerate(orders)
    ]
    assert scores[0]["widest_crown_diameter_m"] > 0
    assert all(each == scores[0] for each in scores)


@pytest.mark.slow
def test_any_order_of_rows_gives_the_same_search_and_the_same_interval(tmp_path):
    table = pd.concat([YOUNG, STANDS[STANDS["age"] > 13][:1]])
    assert len(table) >= 5
    first, second = (
        calibrate.run(experiment(tmp_path / name, rows, 24), tmp_path / name, report=False, **QUICK)
        for name, rows in (("forwards", table), ("backwards", table[::-1]))
    )
    assert first.ranking["loss_low"].notna().all()
    pd.testing.assert_frame_equal(first.ranking, second.ranking, check_exact=True)


@pytest.mark.slow
def test_a_stand_is_predicted_the_same_alone_or_among_others(tmp_path):
    calibrate.run(experiment(tmp_path / "run", YOUNG, 6), tmp_path / "run", report=False, **QUICK)
    new = pd.DataFrame(
        [("north", 11, 6000, 3.4), ("tall", 12, 2000, 5.5), ("planned", 9, 9000, None)],
        columns=["stand", "age", "density_per_ha", "height_m"],
    )
    together = calibrate.predict(tmp_path / "run", new[::-1], draws=4, **QUICK).set_index("stand")
    assert together[["widest_crown_diameter_m_high", "stem_volume_l"]].gt(0).all(axis=None)
    for row, stand in new["stand"].items():
        alone = calibrate.predict(tmp_path / "run", new.loc[[row]], **QUICK).set_index("stand")
        pd.testing.assert_series_equal(alone.loc[stand], together.loc[stand], check_exact=True)
