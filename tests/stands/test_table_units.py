"""Units, names and headers as foresters write them. All stands here are simulated."""

import numpy as np
import pytest
from inventories import ACRE_HA, tree_list, true_means

from calibrate import InputError, InputWarning
from calibrate.api.experiments import check_experiment

TREES = tree_list()
MEANS = true_means(TREES)


def written(name, header, factor=1.0, trees=TREES):
    return trees.assign(**{name: trees[name] * factor}).rename(columns={name: header})


def test_feet_and_inches_without_units_are_asked_about(read):
    table = written("dbh_cm", "DBH", 1 / 2.54, written("height_m", "Ht", 1 / 0.3048))
    with pytest.raises(InputError, match=r'units = \{ height_m = "ft", dbh_cm = "in" \}'):
        read(table)
    read(table, units={"height_m": "ft", "dbh_cm": "in"}).assert_means(MEANS)


def test_inches_beside_metres_count_only_where_centimetres_are_odd(read):
    read(written("dbh_cm", "DBH")).assert_means(MEANS)
    with pytest.raises(InputError, match="'DBH' could be in cm or in"):
        read(written("dbh_cm", "DBH", 1 / 2.54))


@pytest.mark.parametrize(
    ("header", "hectares"),
    [
        ("Density (trees/acre)", ACRE_HA),
        ("TPA", ACRE_HA),
        ("TreesPerAcre", ACRE_HA),
        ("stems ac-1", ACRE_HA),
        ("Stems/m²", 1e-4),
        ("trees per 0.1 ha", 0.1),
        ("N/100 m2", 0.01),
        ("Stocking (stems ha⁻¹)", 1),
    ],
)
def test_a_density_by_any_area(read, header, hectares):
    read(written("density_per_ha", header, hectares)).assert_means(MEANS)


def test_a_density_of_no_known_area_is_asked_about(read):
    table = written("density_per_ha", "Density", ACRE_HA, written("dbh_cm", "DBH (in)", 1 / 2.54))
    with pytest.raises(InputError, match=r'units = \{ density_per_ha = "trees/acre" \}'):
        read(table)
    read(table, units={"density_per_ha": "trees/acre"}).assert_means(MEANS)
    with pytest.raises(InputError, match="another area"):
        read(written("density_per_ha", "trees/plot"), columns={"density_per_ha": "trees/plot"})


@pytest.mark.parametrize(
    ("header", "factor"),
    [("girth_cm", 1), ("CBH (cm)", 1), ("GBH (in)", 1 / 2.54), ("Circumference", 1)],
)
def test_a_girth_gives_the_dbh(read, header, factor):
    read(written("dbh_cm", header, np.pi * factor)).assert_means(MEANS)


def test_cbh_stays_a_crown_base_where_it_is_no_girth(read):
    crowns = TREES.assign(**{"CBH (cm)": 40 * TREES["height_m"]})
    for table in (crowns, crowns.drop(columns="dbh_cm")):
        found = read(table)
        found.assert_means(MEANS[[]].assign(crown_base_m=0.4 * MEANS["height_m"]))
        assert not found.notes
    girths = written("dbh_cm", "CBH (cm)", np.pi)
    assert "girth-as-dbh" in read(girths, columns={"dbh_cm": "CBH (cm)"}).notes


def test_names_that_print_alike_are_one_stand_and_others_are_warned_of(read):
    table = "stand,age,density_per_ha,height_m\nNorth ridge,20,900,7\n{},35,800,12"
    assert [*read(table.format("North\xa0 ridge")).study.stands] == ["North ridge"]
    for name in ("north ridge", "Northridge"):
        assert "names-alike" in read(table.format(name)).notes


@pytest.mark.parametrize(
    ("name", "code_page"), [("Бор 1", "cp1251"), ("Łódź", "cp1250"), ("松林", "gbk")]
)
def test_another_code_page_gets_a_hint_and_can_be_named(read, tmp_path, name, code_page):
    table = TREES.replace("P1", name)
    assert "code-page" in read(table, saved_as=code_page).notes
    chosen = {"saved_as": code_page, "where": {"stand": name}}
    assert [*read(table, encoding=code_page, **chosen).study.stands] == [name]
    with pytest.raises(InputError):
        read(table, **chosen)
    with pytest.warns(InputWarning, match="UTF-8"), pytest.raises(InputError, match="no row"):
        check_experiment(tmp_path / "read.toml")


def test_western_names_get_no_hint(read):
    assert not read(
        TREES.replace({"P1": "Pyhäjärvi, Sää", "P2": "Forêt à Évreux"}), saved_as="cp1252"
    ).notes


@pytest.mark.parametrize(
    ("name", "header"), [("age", "Bestandesalter"), ("age", "yrs"), ("height_m", "Hdom (m)")]
)
def test_a_needed_column_that_was_not_recognised_is_suggested(read, name, header):
    with pytest.raises(InputError, match=f"not read are .*'soil'; if '.*' is {name}") as caught:
        read(written(name, header).assign(soil=3))
    assert f'{name} = "{header}"' in str(caught.value)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"missing": [True]}, "must be a list"),
        ({"missing": {"hieght_m": [0]}}, "did you mean 'height_m'"),
        ({"encoding": "cyrilic"}, "unknown code page"),
        ({"units": {"density_per_ha": "many"}}, "unknown unit"),
    ],
)
def test_bad_keys_are_refused(read, keys, message):
    with pytest.raises(InputError, match=message):
        read(TREES, **keys)


def test_an_empty_column_of_stands_names_none(read):
    assert "stands-unnamed" in read(TREES.assign(stand=None)).notes
