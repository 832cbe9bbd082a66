"""What each format version wrote must go on opening. Add a folder for a new one; edit none."""

import shutil
import tomllib
from pathlib import Path

import pandas as pd
import pytest

import calibrate


@pytest.fixture(params=sorted(Path(__file__).parent.glob("format-*")), ids=lambda path: path.name)
def stored(request, tmp_path):
    return Path(shutil.copytree(request.param, tmp_path / "stored"))


def test_a_finished_run_gives_its_ranking_again(stored):
    then = pd.read_csv(stored / "run/ranking.csv")
    compared = calibrate.compare(stored / "run")
    resumed = calibrate.run(stored / "experiment.toml", stored / "run", jobs=1, report=False)
    for now in (compared.ranking, resumed.ranking):
        assert now["rules"].tolist() == then["rules"].tolist()
        assert now["best_loss"].tolist() == pytest.approx(then["best_loss"].tolist())
        assert now["evaluations"].tolist() == then["evaluations"].tolist()


def test_a_best_set_keeps_its_values_and_its_loss(stored):
    for fit in pd.read_csv(stored / "run/ranking.csv").itertuples():
        path = stored / "run" / fit.best_file
        written = tomllib.loads(path.read_text(encoding="utf-8"))["values"]
        grown = calibrate.simulate(path)
        assert written.items() <= grown.parameters.values.items()
        loss = calibrate.tree_loss(grown.tree, stored / "simulated-pine.csv")["total"]
        assert loss == pytest.approx(fit.best_loss, rel=1e-3)


@pytest.mark.filterwarnings("ignore::calibrate.InputWarning")
@pytest.mark.parametrize(
    "kept", sorted(Path(__file__).parent.glob("format-*/stands")), ids=lambda path: path.parent.name
)
def test_a_run_of_stands_keeps_its_held_out_losses_and_its_draws(kept, tmp_path):
    folder = Path(shutil.copytree(kept, tmp_path / "stands"))
    then = pd.read_csv(folder / "run/ranking.csv")
    now = calibrate.run(folder / "experiment.toml", folder / "run", jobs=1, report=False).ranking
    columns = ["rules", "loss", "held_out_loss", "evaluations"]
    pd.testing.assert_frame_equal(now[columns], then[columns])
    predicted = calibrate.predict(folder / "run", folder / "simulated-stands.csv", jobs=1)
    expected = pd.read_csv(folder / "predicted.csv")["dbh_cm"]
    assert predicted["dbh_cm"].tolist() == pytest.approx(expected.tolist(), rel=0.02)
    assert len(pd.read_csv(next(folder.glob("run/tables/draws*")))) == 4
