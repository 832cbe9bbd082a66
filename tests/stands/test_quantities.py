"""One record makes a quantity known everywhere. All trees here are simulated."""

import sqlite3
from contextlib import closing

import numpy as np
import pandas as pd
import pytest
from stand_model import simulated_trees

import calibrate
from calibrate.tree.quantities import QUANTITIES, Quantity

pytestmark = pytest.mark.filterwarnings("ignore::calibrate.InputWarning")


def branch_length_m(tree):
    return float(tree.length_m[tree.order == 2].sum())


def stem_shoots_m(tree):
    """By the shoot's age."""
    stem = tree.order == 1
    lengths_m = np.bincount(tree.age[stem].astype(int), tree.length_m[stem])
    return {str(age): float(length_m) for age, length_m in enumerate(lengths_m)}


LIMBS = Quantity(
    name="limbs_m", unit="m", words="length of limbs", of_tree=branch_length_m, headers="limblength"
)
SHOOTS = Quantity(
    name="shoots_m",
    unit="m",
    words="stem shoot",
    of_tree=stem_shoots_m,
    has_positions=True,
    headers="",
)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("quantity", "header", "name"),
    [(LIMBS, "Limb length (cm)", "limbs_m"), (SHOOTS, "shoots (cm)", "shoots_m[2]")],
    ids=["of the whole tree", "with a position"],
)
def test_a_new_quantity_is_fitted_stored_judged_reported_and_predicted(
    quantity, header, name, monkeypatch, tmp_path
):
    monkeypatch.setitem(QUANTITIES, quantity.name, quantity)

    rows = []
    for age in (5, 6, 7):
        tree = calibrate.simulate(rules="ebh", years=age).tree
        stand = {"stand": f"S{age}", "age": age, "density_per_ha": 9000}
        value = quantity.of_tree(tree)["2"] if quantity.has_positions else quantity.of_tree(tree)
        for share in (0.98, 1, 1.02):  # Its values are five times what the model can give.
            rows.append(stand | {"height_m": share * calibrate.measure(tree)["height_m"]})
            rows.append(stand | {header: 500 * share * value})
            rows[-1] |= {"position": 2} if quantity.has_positions else {}
    pd.DataFrame(rows).to_csv(tmp_path / "simulated.csv", index=False)
    (tmp_path / "fit.toml").write_text(
        'rules = "ebh"\ntargets.file = "simulated.csv"\nloss.weights = "errors"\n'
        'parameters.free = "mu1"\nsearch = { evaluations = 4, replicates = 1 }\n[stands]'
    )
    results = calibrate.run(tmp_path / "fit.toml", tmp_path / "run", jobs=1, progress=False)

    assert results.ranking[quantity.name].item() > 0.9 * results.ranking["loss"].item()
    with closing(sqlite3.connect(tmp_path / "run/evaluations.sqlite")) as store:
        query = "SELECT place FROM labels WHERE array = 'simulated' AND quantity = ?"
        places = [place for (place,) in store.execute(query, [name])]
        (blob,) = store.execute(
            "SELECT simulated FROM evaluations JOIN searches ON search = id "
            "WHERE purpose = 'search' AND detail LIKE '@%'"
        ).fetchone()
    assert len(places) == 3 and (np.frombuffer(blob, "<f8")[places] > 0).all()
    assert f"misses {quantity.words} by" in results.verdicts["errors"]
    assert f"{quantity.words} (m)" in (tmp_path / "run/report.html").read_text("utf-8")
    new = pd.DataFrame({"stand": ["new"], "age": 6, "density_per_ha": 9000, "height_m": 2})
    (row,) = calibrate.predict(tmp_path / "run", new, draws=4, jobs=1).to_dict("records")
    assert 0 < row[f"{name}_low"] < row[name] < row[f"{name}_high"]


def test_a_column_that_the_model_cannot_give_is_left_out_with_a_note(fit):
    trees = simulated_trees(1, stands=5)
    plain = fit(trees, {"evaluations": 12})
    wider = fit(trees.assign(stem_volume_l=20.0), {"evaluations": 12}, out="wider")
    assert "the model gives no stem_volume_l, so it is fitted without that" in wider.notes
    pd.testing.assert_frame_equal(wider.ranking, plain.ranking)


def test_stem_volume_is_a_target(tmp_path):
    volume_l = calibrate.measure(calibrate.simulate(years=8).tree)["stem_volume_l"]
    (tmp_path / "simulated.csv").write_text(f"age,Stem volume (m3)\n8,{2 * volume_l / 1000!r}")
    found = calibrate.score("pine-2018", tmp_path / "simulated.csv", weights={"stem_volume_l": 1})
    assert found["total"] == pytest.approx(0.5**2)
