import math
import shutil
import sqlite3
from contextlib import closing
from pathlib import Path

import pytest
import tomli_w


@pytest.fixture
def experiment(tmp_path):
    """Write an experiment with the toy model, whose simulated targets follow its curve."""
    shutil.copy(Path(__file__).parents[1] / "toy_model.py", tmp_path)
    rows = [f"{age},{12 * (1 - math.exp(-0.6 * age / 12))}" for age in (5, 15, 30)]
    (tmp_path / "simulated.csv").write_text("\n".join(["age,height_m", *rows]))

    def write(search=None, **keys):
        document = {
            "model": "toy",
            "plugins": ["toy_model.py"],
            "targets": [{"file": "simulated.csv"}],
        }
        document["search"] = {"evaluations": 60, "replicates": 2} | (search or {})
        path = tmp_path / "experiment.toml"
        path.write_text(tomli_w.dumps(document | keys))
        return path

    return write


@pytest.fixture
def stored():
    """The evaluations in a run folder, without their timing."""

    def read(folder):
        if not (folder / "evaluations.sqlite").exists():
            return []
        with closing(sqlite3.connect(folder / "evaluations.sqlite", timeout=30)) as store:
            if not store.execute("PRAGMA user_version").fetchone()[0]:
                return []
            return store.execute(
                "SELECT purpose, rules, weights, replicate, detail, number, parameters, loss "
                "FROM evaluations JOIN searches ON search = id ORDER BY 1, 2, 3, 4, 5, 6"
            ).fetchall()

    return read
