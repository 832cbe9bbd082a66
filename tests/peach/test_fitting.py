import pandas as pd
import pytest

import calibrate
from calibrate.models.peach.model import Peach
from calibrate.models.sets import load_set, with_values


@pytest.mark.slow
def test_three_parameters_are_recovered_from_a_simulated_season(tmp_path):
    truth = {"light_use": 0.34, "pipe_area": 2.0, "root_rate": 0.07}
    # With no chance in the branching, two seeds are enough to average over.
    steady = with_values(load_set("peach"), truth | {"apex_stopping": 0, "summer_branching": 0})
    stage = list(Peach().grow(steady, 1))[-1]
    names = ("leaf_area_m2", "stem_mass_kg", "root_mass_kg", "storage_kg")
    rows = [
        {"age": 1, "position": day} | {name: stage.observe(f"{name}[{day}]") for name in names}
        for day in (150, 200, 250, 300)
    ]
    pd.DataFrame(rows).to_csv(tmp_path / "simulated.csv", index=False)
    (tmp_path / "fit.toml").write_text(f"""
        model = "peach"
        targets = [{{ file = "simulated.csv" }}]
        parameters.free = {list(truth)}
        parameters.fixed = {{ apex_stopping = 0, summer_branching = 0 }}
        search = {{ method = "least-squares", evaluations = 50, replicates = 1, seeds = 2 }}
        """)
    results = calibrate.run(
        tmp_path / "fit.toml", tmp_path / "run", jobs=1, progress=False, report=False
    )
    estimates = results.estimates.set_index("parameter")["estimate"]
    assert estimates.to_dict() == pytest.approx(truth, rel=0.05)
