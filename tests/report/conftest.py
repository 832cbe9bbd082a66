import pytest

import calibrate

# A name that every system allows for a file, and that HTML, mathtext or a spreadsheet would read.
AWKWARD_NAME = "=&lt;i&gt; $x_{$ 松.csv"


@pytest.fixture(scope="session")
def pine_run(tmp_path_factory):
    """LIGNUM against two simulated trees, with two weight sets and held-out losses."""
    home = tmp_path_factory.mktemp("pines")
    for name, years in (("young.csv", 4), (AWKWARD_NAME, 6)):
        calibrate.write_tree(calibrate.simulate(rules="lignum", years=years).tree, home / name)
    (home / "pines.toml").write_text(
        f"""
        rules = ["lignum", "lignum+budview", "ebh"]
        targets = [
            {{ file = "young.csv", simulated = true }},
            {{ file = "{AWKWARD_NAME}", simulated = true, tree = "</script><b id='own'>" }},
        ]
        loss.weights = ["standard", "crown"]
        search = {{ evaluations = 8, replicates = 2, validation = "age" }}
        """,
        encoding="utf-8",
    )
    calibrate.run(home / "pines.toml", home / "run", jobs=1, progress=False)
    return home / "run"
