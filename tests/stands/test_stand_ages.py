"""Trees that were felled together are not a growth series, and a growth series stays one."""

import pytest

from calibrate import InputError, InputWarning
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


def test_one_odd_plot_does_not_change_how_the_others_are_read(read):
    series = SERIES + "C,20,9,\nC,22,9.8,\n"
    alone, beside = read(HEADER + series), read(HEADER + series + FELLED.replace("A", "D"))
    assert beside.means.loc[["A", "C"]].equals(alone.means) and len(alone.means) == 5
    assert beside.means["age"]["D"] == 20


@pytest.mark.parametrize(
    ("planted", "measured"),
    [
        ("2005-04-01", "2020-09-04"),
        ("2005-04-01 00:00:00", "2020-09-04 00:00:00"),
        ("1.4.2005", "4.9.2020"),
        ("4/1/2005", "9/24/2020"),
        ("1 Apr 2005", "September 2020"),
        ("38443", "44078"),
        ("2005", "2020-09-04"),
    ],
)
def test_ages_from_dates(read, planted, measured):
    found = read(f"stand,Planting date,Date,height_m\nA,{planted},{measured},9\nA,,{measured},10")
    assert found.means[["age", "height_m"]].to_numpy().tolist() == [[15, 9.5]]


def test_dates_that_can_be_read_in_two_ways_are_asked_about(read):
    table = "stand,planted,measured,height_m\nA,01/11/2015,10/02/2020,5"
    with pytest.raises(InputError, match="dd/mm/yyyy"):
        read(table)
    ages = [
        read(table, units={"measured": f"{o}/yyyy"}).means["age"]["A"] for o in ("dd/mm", "mm/dd")
    ]
    assert ages == [4, 6]
    with pytest.raises(InputError, match=r"line 2: 'planted' is spring, but that is no date"):
        read(table.replace("01/11/2015", "spring"))


def test_the_days_of_one_visit_are_one_age(read):
    rows = "\nA,2005-04-01,2020-09-20,9\nA,2005-04-01,2020-10-04,11\nA,2005-04-01,2025-06-01,13"
    found = read("stand,planted,measured,height_m" + rows).means
    assert found[["age", "height_m"]].to_numpy().tolist() == [[15, 10], [20, 13]]


@pytest.mark.parametrize(
    ("months", "ages", "code"),
    [
        ((18, 24, 30, 36), [2, 3], "visits-left-out"),
        ((30, 36, 48, 60), [2, 3, 4, 5], "ages-interpolated"),
        ((20, 31, 44), [2, 3, 4], "ages-interpolated"),
    ],
)
def test_visits_between_whole_years_follow_the_stands_growth(read, months, ages, code):
    rows = [f"A,{m},{m / 2}" for m in months] + [f"B,{m},{m / 3}" for m in (24, 36, 48)]
    found = read("\n".join(["stand,age (months),height_m", *rows]))
    assert found.means["age"].tolist() == [*ages, 2, 3, 4] and code in found.notes
    assert found.means["height_m"].tolist() == pytest.approx([6 * a for a in ages] + [8, 12, 16])


@pytest.mark.parametrize("stands", [{}, None])
def test_a_young_age_that_can_only_be_rounded_is_noted(read, stands):
    assert "ages-rounded" in read("stand,age,height_m\nA,1.5,6", stands=stands).notes
    assert "ages-rounded" not in read("stand,age,height_m\nA,20.4,9", stands=stands).notes
