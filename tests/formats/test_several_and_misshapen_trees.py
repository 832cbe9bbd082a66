"""Cylinder files that hold several trees, lie on their side, or mix their units."""

import json

import pytest
from typer.testing import CliRunner

from calibrate import InputError, InputWarning, measure, read_tree, tree_loss, write_tree
from calibrate.cli.application import app
from calibrate.formats.clouds import is_cloud
from calibrate.formats.trees import is_tree

pytestmark = pytest.mark.filterwarnings("error::calibrate.errors.InputWarning")

PLACES = "start_x,start_y,start_z,end_x,end_y,end_z,radius"
SHORT = ["0,0,0,0,0,2,0.1", "0,0,2,0,0,5,0.05"]
TALL = ["6,0,0.5,6,0,3.5,0.1", "6,0,3.5,6,0,7.5,0.05"]


def saved(folder, header, rows, name="trees.csv"):
    (folder / name).write_text("\n".join([header, *rows]) + "\n")
    return folder / name


def table(folder, header, links, places=SHORT + TALL):
    rows = [f"{link},{place}" for link, place in zip(links.split(), places, strict=True)]
    return saved(folder, f"{header},{PLACES}", rows)


@pytest.mark.parametrize(
    ("header", "links"),
    [
        ("treeID,id,parent", "1,1,0 1,2,1 2,3,0 2,4,3"),
        ("Tree,id,parent", "oak,1,0 ,2,1 ash,1,0 ,2,1"),
        ("tree_id,parent", "7,-1 7,0 3,-1 3,0"),
        ("tree_id,parent", "7,-1 7,0 3,-1 3,2"),
        ("id,parent", "1,0 2,1 3,0 4,3"),
    ],
)
def test_several_trees_are_offered_and_not_merged(tmp_path, header, links):
    path = table(tmp_path, header, links)
    with pytest.warns(InputWarning, match="holds 2 trees; took the first"):
        assert measure(path)["volume_l"] == pytest.approx(86.4, abs=0.1)
    assert measure(path, model=2)["height_m"] == 7
    with pytest.raises(InputError, match="choose from 1 to 2"):
        measure(path, model=3)


def test_a_model_with_y_up_is_warned_of(tmp_path):
    path = table(tmp_path, "id,parent", "1,0 2,1", ["0,0,0,0,2,0,0.1", "0,2,0,0,5,0.3,0.05"])
    with pytest.warns(InputWarning, match="the stem runs along y"):
        read_tree(path)


@pytest.mark.parametrize(("radius", "word"), [(93, "large"), (0.093, "small")])
def test_diameters_in_another_unit_are_warned_of(tmp_path, radius, word):
    path = table(tmp_path, "id,parent", "1,0", [f"0,0,0,0,0,600,{radius}"])
    with pytest.warns(InputWarning, match=f"diameters are {word} for the coordinates"):
        read_tree(path, units="cm")


@pytest.mark.parametrize(("names", "values"), [("", ""), ("height,DBH, ", "5,0.2, ")])
def test_raycloudtools_trees_are_read(tmp_path, names, values):
    header = f"# Tree file\n{names}x,y,z,radius,parent_id,section_id"
    first = f"{values}0,0,0,0.1,-1,0, 0,0,2,0.1,0,1, 0,0,5,0.05,1,2, 1,0,2,0.02,1,3"
    path = saved(tmp_path, header, [first, f"{values}9,0,0,0.1,-1,0, 9,0,3,0.1,0,1"], "a.txt")
    assert is_tree(path) and not is_cloud(path)
    found = measure(path, model=1)
    assert (found["height_m"], found["dbh_cm"], found["crown_base_m"]) == (5, 20, 2)
    assert found["volume_l"] == pytest.approx(87.65, abs=0.01)
    assert measure(path, model=2)["height_m"] == 3
    with pytest.raises(InputError, match="line 3: is not a whole raycloudtools tree"):
        read_tree(saved(tmp_path, header, [first[:-7]], "a.txt"))


def test_sylvas_table_is_read_and_treegraphs_is_named(tmp_path):
    header = "sx,sy,sz,ax,ay,az,length,radius,parent,branch_order,branch_id,n_points"
    rows = ["0,0,0,0,0,1,2,0.1,-1.000,0,0,200", "0,0,2,0,0,1,3,0.05,0.000,0,0,90"]
    assert measure(saved(tmp_path, header, rows))["height_m"] == 5
    header = "p1,p2,sx,sy,sz,ax,ay,az,radius,length,nbranch"
    rows = ["0,1,0,0,0,0,0,1,0.1,2,0", "1,2,0,0,2,0,0,1,0.05,3,0"]
    with pytest.raises(InputError, match="TreeGraph"):
        read_tree(saved(tmp_path, header, rows))


def test_measure_and_loss_take_units_and_model(tmp_path):
    places = ["0,0,0,0,0,500,10", "600,0,0,600,0,700,10"]
    path, ours = table(tmp_path, "id,parent", "1,0 2,0", places), tmp_path / "ours.csv"
    write_tree(read_tree(path, model=2, units="cm"), ours)

    def run(*words):
        result = CliRunner().invoke(app, [*map(str, words), "--json"], catch_exceptions=False)
        return json.loads(result.stdout)

    chosen = ("--units", "cm", "--model", "2")
    assert run("measure", path, *chosen)["height_m"] == 7
    assert run("loss", ours, path, *chosen)["total"] == 0
    assert run("loss", path, path, *chosen, "--target-model", "1")["LH"] > 0
    with pytest.raises(InputError, match="states its own units"):
        tree_loss(ours, ours, units="cm")
