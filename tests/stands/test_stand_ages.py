"""Trees that were felled together are not a growth series, and a growth series stays one."""

import pytest

from calibrate import InputWarning
from calibrate.api.experiments import check_experiment

HEADER = "stand,age,height_m,density_per_ha\n"
FELLED = "A,18,7,\nA,20,9,\nA,20,10,\nA,22,10,\nB,30,12,\nB,32,14,\n"
SERIES = "A,10,4,\nA,15,6.5,\nA,20,6.4,\n"
VISITS = "A,10,4,\nA,10,5,\nA,15,6,\nA,15,7,\nA,20,8,\nA,20,9,\n"
THINNED = "A,10,4,5000\nA,10,5,5000\nA,15,6,3000\nA,20,8,2000\n"


def checked(folder, file, settings=""):
    path = folder / "experiment.toml"
    path.write_text(f"rules = 'ebh'\n[[targets]]\nfile = '{file}'\n{settings}")
    with pytest.warns(InputWarning) as caught:
        return check_experiment(path), " ".join(str(each.message) for each in caught)


@pytest.mark.parametrize(
    ("rows", "choice", "ages", "said"),
    [
        (FELLED, "auto", [20, 31], "felled together at their mean age"),
        (FELLED, "as-given", [18, 20, 22, 30, 32], "look like the ring counts"),
        (SERIES, "auto", [10, 15, 20], "repeated measurements"),
        ("A,18,6,\nA,19,8,\nA,21,6.5,\nA,22,9,\n", "auto", [20], "felled together"),
        (SERIES, "mean", [15], ""),
        (VISITS, "auto", [10, 15, 20], "repeated measurements"),
        (FELLED.replace("A", "C") + THINNED, "auto", [20, 31, 10, 15, 20], "stand C and B differ"),
    ],
)
def test_ages_within_a_stand(tmp_path, rows, choice, ages, said):
    (tmp_path / "trees.csv").write_text(HEADER + rows)
    table, notes = checked(tmp_path, "trees.csv", f"[stands]\nages = '{choice}'")
    assert table["age"].tolist() == ages
    assert table["trees"].sum() == rows.count("\n")
    assert said in notes if said else "under [stands]" not in notes


@pytest.mark.parametrize(
    ("settings", "said"),
    [
        ("[loss]\nweights = 'errors'", "add a line [stands]"),
        ("[stands]", "'standard' give no weight to diameter at breast height"),
    ],
)
def test_a_forgotten_line_is_pointed_out(tmp_path, settings, said):
    (tmp_path / "trees.csv").write_text("stand,age,height_m,dbh_cm\nA,18,7,8\nB,30,12,13\n")
    assert said in checked(tmp_path, "trees.csv", settings)[1]


def test_felled_pines_with_their_own_ring_counts(tmp_path, shared_data):
    file = (shared_data / "tables" / "vanninen2005_raw.csv").as_posix()
    table, _ = checked(tmp_path, file, "units = { needle_mass_kg = 'kg' }\n[stands]")
    young = table.set_index("target").loc[["stand 5", "stand 1", "stand 2"]]
    assert len(table) == 14
    assert young["age"].tolist() == [13, 21, 28]
    assert young["height_m"].tolist() == pytest.approx([5.68, 11.65, 13.61], abs=0.005)
