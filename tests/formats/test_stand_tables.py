"""Tables of stands, and tables whose rows are not all trees."""

import pytest

from calibrate import InputError, InputWarning
from calibrate.formats.measurements import read_measurements


@pytest.fixture
def read(tmp_path):
    def read_text(text, **options):
        (tmp_path / "stands.csv").write_text(text)
        return read_measurements(tmp_path / "stands.csv", **options).frame

    return read_text


@pytest.mark.parametrize(
    "table",
    [
        "stand,age,density_per_ha,n,dbh_cm,dbh_cm_sd\n07,20,2500,8,9.5,1.5",
        "Plot;Age;Stems/ha;Trees;DBH (mm);SD DBH\n07;20;2500;8;95;15",
        "site,age,Density (trees/ha),n,dbh_cm,dbh_sd_mm\n07,20,2500,8,9.5,15",
    ],
)
def test_a_stand_reads_the_same_under_any_usual_headers(read, table):
    expected = {"stand": "07", "age": 20, "density_per_ha": 2500, "n": 8}
    assert read(table, of_stands=True).iloc[0].to_dict() == expected | {
        "dbh_cm": 9.5,
        "dbh_cm_sd": 1.5,
    }
    assert list(read(table)) == ["age", "dbh_cm"]


@pytest.mark.parametrize(
    ("column", "value", "cause"),
    [
        ("density_per_ha", "0", "trees a hectare"),
        ("density_per_ha", "0.25", "trees a hectare"),
        ("height_m_sd", "-1", "cannot be negative"),
        ("n", "0", "whole number"),
        ("N", "2500", "trees on a hectare"),
    ],
)
def test_an_impossible_stand_is_refused_by_its_line(read, column, value, cause):
    with pytest.raises(InputError, match=f"line 2: '{column}' is {value}, but .*{cause}"):
        read(f"age,height_m,{column}\n20,9,{value}", of_stands=True)


def test_where_takes_our_names_in_our_units_and_the_files_in_its_own(read):
    table = "vuodet,koeala,D13\n30,A,95\n50,A,150\n35,B,120"
    names = {"columns": {"age": "vuodet", "stand": "koeala"}, "units": {"dbh_cm": "mm"}}
    for where, ages in [
        ({"age": {"max": 40}}, [30, 35]),
        ({"age": [50]}, [50]),
        ({"dbh_cm": {"min": 10}}, [50, 35]),
        ({"D13": {"min": 130}}, [50]),
        ({"stand": "B"}, [35]),
    ]:
        assert read(table, where=where, **names)["age"].tolist() == ages
    with pytest.raises(InputError, match=r"no row is left with age.*from 30 to 50"):
        read(table, where={"age": {"max": 10}}, **names)


def test_a_value_of_where_that_no_row_has_is_named(read):
    with pytest.warns(InputWarning, match="no row with 'plot' = 175"):
        frame = read("plot,age,height_m\n1,8,4\n157,16,9", where={"plot": [1, 175]})
    assert frame["age"].tolist() == [8]


def test_rows_of_standard_deviations_are_not_trees(read):
    with pytest.warns(InputWarning, match="skipped 2 row"):
        frame = read("age,what,height_m\n8,Mean,4\n8,SD,0.4\n16,Mean,9\n16,SD,1.1")
    assert frame["height_m"].tolist() == [4, 9]


def test_units_may_stand_above_the_header(read):
    frame = read(",mm,m,g\nKind,DBH,Height,Needle mass\npine,150,13,4000")
    assert frame.iloc[0].to_dict() == {"height_m": 13, "dbh_cm": 15, "needle_mass_kg": 4}


def test_a_column_that_may_number_the_trees_is_not_taken_for_their_count(read):
    table = "stand,age,n,height_m\nA,20,1,5\nA,20,2,7\nA,20,3,9"
    with pytest.raises(InputError, match="may number the trees"):
        read(table, of_stands=True)
    assert "n" not in read(table, of_stands=True, columns={"n": ""})
    assert read(table, of_stands=True, columns={"n": "n"})["n"].sum() == 6
    with pytest.raises(InputError, match="trees on a hectare"):
        read("age,N,height_m,height_m_sd\n20,4200,9,1", of_stands=True)


@pytest.mark.parametrize(("second", "stands"), [("1", ["A-1", "B-1"]), ("2", ["1", "2"])])
def test_plots_that_are_numbered_within_sites_stay_apart(read, second, stands):
    table = f"site,plot,age,height_m\nA,1,20,6\nB,{second},30,14"
    assert read(table, of_stands=True)["stand"].tolist() == stands


def test_a_filter_that_cuts_trees_out_of_a_stand_is_warned_of(read):
    table = "stand,age,height_m\nA,38,9\nA,43,14\nB,20,7\nC,60,20"
    with pytest.warns(InputWarning, match="bias its mean: 1 of 2 in stand A$"):
        read(table, of_stands=True, where={"age": {"max": 40}})
