import shutil
from functools import partial
from pathlib import Path

import pytest
import tomli_w
from inventories import read_inventory

import calibrate


@pytest.fixture
def experiment(tmp_path):
    """Write an experiment that fits the quick stand model to a table."""
    shutil.copy(Path(__file__).parents[1] / "stand_model.py", tmp_path)

    def write(table, search=None, **keys):
        text = table if isinstance(table, str) else table.to_csv(index=False)
        (tmp_path / "simulated.csv").write_text(text)
        document = {
            "model": "stands",
            "rules": "crowded",
            "plugins": ["stand_model.py"],
            "targets": [{"file": "simulated.csv"}],
            "stands": {},
            "loss": {"weights": "errors"},
            "search": {"replicates": 1} | (search or {}),
        } | keys
        path = tmp_path / "experiment.toml"
        path.write_text(tomli_w.dumps({k: v for k, v in document.items() if v is not None}))
        return path

    return write


@pytest.fixture
def fit(experiment, tmp_path):
    def run(table, search=None, out="run", report=False, **keys):
        path = experiment(table, search, **keys)
        return calibrate.run(path, tmp_path / out, jobs=1, progress=False, report=report)

    return run


@pytest.fixture
def read(tmp_path):
    return partial(read_inventory, tmp_path)
