import numpy as np
import openpyxl
import pandas as pd
import pytest

from calibrate import InputError, InputWarning
from calibrate.formats.measurements import read_measurements

CLEAN = "site,age,height_m,dbh_cm\nHyytiälä,13,5.68,6.15\nB,21,11.65,\nB,28,13.61,15.91\n"
EXPECTED = {"age": [13, 21, 28], "height_m": [5.68, 11.65, 13.61], "dbh_cm": [6.15, np.nan, 15.91]}
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")
ROWS = CLEAN.split("\n", 1)[1]
SAVINGS = {
    "clean": CLEAN,
    "byte order mark": CLEAN.encode("utf-8-sig"),
    "UTF-16": CLEAN.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
    "Windows-1252": EUROPEAN.encode("cp1252"),
    "old Mac": CLEAN.replace("\n", "\r"),
    "no last line end": CLEAN.rstrip(),
    "separator hint": "sep=;\n" + EUROPEAN,
    "bars": CLEAN.replace(",", " | "),
    "quoted decimal commas": '"' + EUROPEAN.replace(";", '","').replace("\n", '"\n"')[:-1],
    "title": "Age and height of 3 pines, 2005\n\nPlot,7\n" + CLEAN.replace("\nB", "\n,,,\n\nB"),
    "NA": CLEAN.replace(",\n", ",NA\n"),
    "short row": CLEAN.replace(",\n", "\n"),
    "trailing separators": CLEAN.replace("\n", ",,\n"),
    "comments": "# felled\n#" + CLEAN + "# B,99,1,1\n",
    "footer": CLEAN + "Mean,20.7,10.3,11\nSource: field book\n",
    "repeated header": CLEAN.replace("B,28", "site,age,height_m,dbh_cm\nB,28"),
    "common names": 'Site,AGE (years),"H, m","D1.3\n[cm]"\n' + ROWS,
    "units row": "site,age,height,dbh\n,years,m,cm\n" + ROWS,
    "units twice": "site,age,height_m,dbh_cm\n-,years,m,cm\n" + ROWS,
    "other units": "age;H (cm);D13 mm\n13;568;61,5\n21;1 165;-\n28;1.361,0;159,1\n",
    "lined up": "# age  H (m) DBH (cm)\n  13   5.68  6.15\n  21  11.65    NA\n  28  13.61 15.91\n",
    "commented by eye": "#site  age  H, m  DBH, cm\n" + EUROPEAN.split("\n", 1)[1],
    "R": '"age" "height_m" "dbh_cm"\n"4" 13 5.68 6.15\n"7" 21 11.65 NA\n"9" 28 13.61 15.91\n',
    "only one unit fits": "age,H (m),D13\n13,5.68,61.5\n21,11.65,\n28,13.61,159.1\n",
}


def assert_expected(table):
    found = table.frame.reset_index(drop=True)
    pd.testing.assert_frame_equal(found, pd.DataFrame(EXPECTED, dtype=float), check_exact=True)
    assert table.blank_cells == 1


@pytest.mark.parametrize("saving", SAVINGS)
def test_a_table_reads_the_same_however_it_was_saved(saved, saving):
    assert_expected(read_measurements(saved(SAVINGS[saving])))


def test_a_workbook(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["Read me first"])
    page = book.create_sheet("Pines")
    for row in (["Felled"], [], [None, "Age", "H (m)", "DBH (cm)"], [None, 13, 5.68, "6,15"]):
        page.append(row)
    page.append([None, 21, 11.65])
    page.append([None, 28, 13.61, 15.91, "a remark"])
    book.create_sheet("Sums").append(["age", "height_m"])
    book["Sums"].append([10, "=1+1"])
    path = tmp_path / "trees.xlsx"
    book.save(path)
    table = read_measurements(path)
    assert_expected(table)
    assert table.frame.index.tolist() == [4, 5, 6]
    with pytest.raises(InputError, match="did you mean 'Pines'"):
        read_measurements(path, sheet="pine")
    with pytest.raises(InputError, match=r"sheet 'Sums': row 2, column 'height_m': '=1\+1'"):
        read_measurements(path, sheet="Sums")
    path.write_bytes(path.read_bytes()[:-200])
    with pytest.raises(InputError, match=r"not a whole \.xlsx"):
        read_measurements(path)


def test_mapping_and_filter(saved):
    path = saved("plot;A;top;L;fruit;tree\n1;13;568;395;2;p1\n2;21;1165;584;;p2\n2;28;x;0;4;p3\n")
    table = read_measurements(
        path,
        columns={"age": "A", "height_m": "TOP", "crown_length_m": "L"},
        units={"height_m": "cm", "crown_length_m": "cm"},
        where={"plot": [1, 2.0], "A": {"max": 21}},
        extra=["fruit", "absent"],
    )
    expected = {"age": [13.0, 21], "height_m": [5.68, 11.65], "crown_base_m": [1.73, 5.81]}
    expected |= {"fruit": [2, np.nan], "tree": ["p1", "p2"]}
    pd.testing.assert_frame_equal(
        table.frame, pd.DataFrame(expected, pd.Index([2, 3], name="line"))
    )


@pytest.mark.parametrize("header", ["heigth_m", "H (yards)"])
def test_a_header_that_nearly_fits_is_pointed_out(saved, header):
    with pytest.warns(InputWarning, match="was not read; if it is height_m"):
        read_measurements(saved(f"{header},dbh_cm\n9,11\n"))


def test_a_column_can_be_left_out_and_age_may_be_absent(saved):
    table = read_measurements(saved("height_m,Hc\n5,2\n"), columns={"crown_base_m": ""})
    assert table.frame.to_dict("list") == {"height_m": [5]}


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("age,H\n20,9.5\n", {}, "'H' could be in m or dm or cm"),
        ("age,height_m,needle mass\n20,9.5,3\n", {}, "'needle mass' could be in kg or g"),
        ("age,height_m\n20,9\n30,950\n", {}, "line 3: 'height_m' is 950 m, but no tree"),
        ("age,height_m\n4,95\n", {}, "line 2: .* no tree grows so fast"),
        ("height_m,dbh_cm\n9,110\n12,150\n", {}, "line 2: .* not so thick"),
        ("height_m,dbh_cm\n9,0.11\n12,0.15\n", {}, "line 2: .* not so thin"),
        ("age,height_m\n20,-9\n", {}, "line 2: 'height_m' is -9 m, but it cannot be negative"),
        ("height_m,crown_base_m\n9,2\n9,10\n", {}, "line 3: .* cannot be above the top"),
        ("age,H (kg)\n20,9\n", {}, "is in kg, which is no unit of height_m"),
        ("age,H (m),Height (m)\n20,9,8\n", {}, "both 'H \\(m\\)' and 'Height \\(m\\)'"),
        ("age,height_m\n20,9,5\n21,9,7\n", {}, "line 2: has 3 cells where the table has 2"),
        ("age,height_m\n20,tall\n21,9\n", {}, "line 2, column 'height_m': 'tall' is not a"),
        ("age,height_m\n20,9\n#REF!,8\n", {}, "line 3, column 'age': '#REF!' is not a"),
        ("age,height_m\n20,inf\n", {}, "'inf' is not a number"),
        ("height_m;dbh_mm\n9,5;1.234\n", {}, "'1.234' could be 1234 or"),
        ('height_m,needle_mass_g\n9,"1,234"\n', {}, "'1,234' could be 1234 or"),
        ('site,height_m\nA,9\n"B,8\nC,7\n', {}, "line 3: a cell never ends"),
        ("age,height_m,dbh_cm\n20,9,11\n30,1", {}, "line 3: .* cut off"),
        ("age,height_m\n20,\n", {}, "every measurement is blank"),
        ("age,height_m\n", {}, "no rows"),
        ("20,9\n30,12\n", {}, "no header"),
        ("plot,volume\n1,9\n", {}, "no measurement among the columns 'plot', 'volume'"),
        (CLEAN, {"columns": {"hieght_m": "age"}}, "did you mean 'height_m'"),
        (CLEAN, {"columns": {"height_m": "hight"}}, "unknown column 'hight'"),
        (CLEAN, {"units": {"height_m": "kg"}}, "unknown unit 'kg'"),
        (CLEAN, {"units": {"crown_base_m": "m"}}, "no column is read as that"),
        (CLEAN, {"where": {"site": "C"}}, "no row is left .* has Hyytiälä, B"),
        (CLEAN, {"where": {"age": {"over": 3}}}, "a range is written"),
    ],
)
def test_refusals(saved, text, options, message):
    with pytest.raises(InputError, match=message):
        read_measurements(saved(text), **options)


def test_the_raw_pines_give_the_tidy_ones(shared_data):
    tables = shared_data / "tables"
    raw = read_measurements(tables / "vanninen2005_raw.csv", units={"needle_mass_kg": "kg"})
    tidy = read_measurements(tables / "vanninen2005_pines.csv")
    assert len(tidy.frame) == 117
    for name in ("needle_area_m2", "needle_mass_kg"):  # The tidy table has four digits of these.
        raw.frame[name] = [float(f"{value:.4g}") for value in raw.frame[name]]
    pd.testing.assert_frame_equal(raw.frame, tidy.frame, check_exact=True)


def test_yield_tables(shared_data):
    frame = read_measurements(shared_data / "tables/VVV-40.txt").frame
    assert frame.iloc[0].round(2).to_dict() == {
        "age": 20,
        "height_m": 6.09,
        "dbh_cm": 8.41,
        "crown_base_m": 2.42,
        "needle_mass_kg": 1.74,
    }
    frame = read_measurements(
        shared_data / "tables/Va27.txt",
        columns={"age": "a", "height_m": "HgM", "dbh_cm": "DgM"},
        units={"crown_base_m": "m"},
    ).frame
    assert frame.iloc[-1].tolist() == [20, 7.79, 12.1, 3.17]


def test_headers_as_r_mangles_them(shared_data):
    path = shared_data / "tables/petritan2009_raw.csv"
    frame = read_measurements(path, where={"Species": "Fagus sylvatica"}).frame
    assert frame.loc[45].tolist() == [1.7, 0.4, 0.181967]


@pytest.mark.parametrize(
    ("labels", "kept"),
    [
        ("A|B|Mean|SD|S.E.|Min|Max|n", "A|B"),
        ("A|Minimum|Maximum", "A"),
        ("A|Mean (n = 3)|B|Total of plot 1|Plot 2 Total", "A|B"),
        ("N|SE|SD|Max|Average site", "N|SE|SD|Max|Average site"),
        ("N|N|Mean|SE|SE|Mean", "N|N|SE|SE"),
    ],
)
def test_rows_of_statistics_are_not_trees(saved, labels, kept):
    text = "tree,height_m\n" + "".join(f"{label},5\n" for label in labels.split("|"))
    assert read_measurements(saved(text)).frame["tree"].tolist() == kept.split("|")


def test_magnesium_and_megagrams_are_not_milligrams(saved):
    assert list(read_measurements(saved("height_m,Foliage Mg\n5,1.2\n")).frame) == ["height_m"]
    path = saved("height_m,Foliage (mg)\n5,2000\n")
    assert read_measurements(path).frame["needle_mass_kg"].tolist() == [0.002]
    with pytest.raises(InputError, match="Mg is not read"):
        read_measurements(path, units={"needle_mass_kg": "Mg"})


def test_labels_are_read_in_any_letter_case(saved):
    frame = read_measurements(saved("Tree,POSITION,height_m\nA,1,5\nB,2,6\n")).frame
    assert frame[["tree", "position"]].to_numpy().tolist() == [["A", "1"], ["B", "2"]]


def test_a_stray_byte_spoils_no_other_letter(saved):
    path = saved("tree,height_m,note\nHyytiälä,5,".encode() + b"\xeb\n")
    assert read_measurements(path).frame["tree"].tolist() == ["Hyytiälä"]
