import csv
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.io import loadmat

from calibrate import InputError, InputWarning, Tree, read_tree, write_tree
from calibrate.formats import trees
from calibrate.formats.tables import write_table

GEOMETRY = ("order", "start", "end", "length_m", "radius_m")
EVERYTHING = (*GEOMETRY, "needle_area_m2", "needle_mass_kg", "age")
READ_BACK = ("csv", "mat", "xml", "mtg")
ORIGINS = st.sampled_from([(0, 0, 0), (-3.5, 16.25, 253.9), (385_123.456, 6_672_345.678, 41.2)])


@pytest.mark.filterwarnings("error::calibrate.errors.InputWarning")
@pytest.mark.parametrize("format", READ_BACK)
@settings(max_examples=20)
@given(count=st.integers(1, 80), seed=st.integers(0, 99), origin=ORIGINS, needles=st.booleans())
def test_a_tree_reads_back_the_same(
    tmp_path_factory, random_tree, assert_same_tree, format, count, seed, origin, needles
):
    tree = random_tree(count, seed, origin, needles)
    # Scanned branches start beside their parents, and simulated shoots may have no length.
    shift = np.random.default_rng(seed).normal(0, 0.02, (count, 3))
    tree = replace(tree, start=tree.start + shift, length_m=tree.length_m * (shift[:, 0] < 0.03))
    path = tmp_path_factory.mktemp("trees") / "no-telling-suffix"
    trees.write_tree(tree, path, format=format, note="simulated -- \n<&> Mäkelä-")
    assert trees.is_tree(path)
    assert_same_tree(read_tree(path), tree, EVERYTHING)


@pytest.mark.parametrize("format", READ_BACK)
def test_links_are_kept_even_between_distant_cylinders(
    tmp_path, random_tree, assert_same_tree, format
):
    tree = replace(random_tree(), start=np.random.default_rng(0).uniform(0, 20, (60, 3)))
    write_tree(tree, tmp_path / f"tree.{format}")
    assert_same_tree(read_tree(tmp_path / f"tree.{format}"), tree)


def test_our_csv_keeps_every_bit_and_the_row_order(tmp_path, random_tree):
    tree = random_tree(200, origin=(385_123.456, 6_672_345.678, 41.2))
    write_tree(tree, tmp_path / "tree.csv")
    pd.testing.assert_frame_equal(
        read_tree(tmp_path / "tree.csv").to_frame(), tree.to_frame(), check_exact=True
    )
    assert (tmp_path / "tree.csv").read_text().split("\n")[0] == (
        "parent,order,start_x,start_y,start_z,axis_x,axis_y,axis_z,length_m,radius_m,"
        "needle_area_m2,needle_mass_kg,age"
    )


@pytest.mark.parametrize("format", READ_BACK)
def test_deep_branching_needs_no_recursion(tmp_path, format):
    rows = np.arange(1100)
    start = np.outer(rows, (0, 0, 0.01))
    tree = Tree.from_columns(
        parent=rows - 1, order=rows + 1, start=start, axis=(0, 0, 1), length_m=0.01, radius_m=0.01
    )
    write_tree(tree, tmp_path / f"deep.{format}")
    np.testing.assert_array_equal(read_tree(tmp_path / f"deep.{format}").order, rows + 1)


def test_xml_keeps_needle_area_that_has_no_mass(tmp_path, random_tree, assert_same_tree):
    tree = replace(random_tree(), needle_mass_kg=np.full(60, np.nan))
    with pytest.warns(InputWarning, match="13.4 m2/kg"):
        write_tree(tree, tmp_path / "tree.xml")
    assert_same_tree(read_tree(tmp_path / "tree.xml"), tree, ["needle_area_m2"])


def test_xml_has_the_elements_of_the_reference_program(tmp_path, shared_data):
    from defusedxml.ElementTree import parse

    def layouts(path):
        return {
            (element.tag, *(child.tag for child in element))
            for element in parse(path).iter()
            if element.tag.endswith(("Attributes", "Parameters")) or element.tag == "Tree"
        }

    original = shared_data / "lignum/trees/lignum_budview_age8.xml"
    write_tree(read_tree(original), tmp_path / "tree.xml")
    assert layouts(tmp_path / "tree.xml") == layouts(original)
    assert (tmp_path / "tree.xml").read_text().startswith("<!DOCTYPE LMODEL>\n<Tree ")


def test_treeqsm_output_has_the_branch_table_that_treeqsm_made(tmp_path, shared_data):
    original = shared_data / "cylinders/rtwig_treeqsm241.mat"
    write_tree(read_tree(original), tmp_path / "tree.mat")
    theirs = loadmat(original, simplify_cells=True)["OptQSM"]
    ours = loadmat(tmp_path / "tree.mat", simplify_cells=True)["QSM"]
    assert list(ours["cylinder"]) == list(theirs["cylinder"])
    for name in ("order", "volume", "length", "area", "diameter", "zenith"):
        # TreeQSM also lists branches that have no cylinders.
        columns = [x["branch"][name][x["branch"]["length"] > 0] for x in (ours, theirs)]
        np.testing.assert_allclose(*map(np.sort, columns), rtol=1e-3)
    for name in ("TotalVolume", "TrunkVolume", "BranchLength", "TotalArea", "DBHqsm", "StemTaper"):
        assert ours["treedata"][name] == pytest.approx(theirs["treedata"][name], rel=1e-3)
    assert list(ours) == list(theirs) and list(ours["pmdistance"]) == list(theirs["pmdistance"])
    untriangulated = shared_data / "cylinders/itsme_treeqsm240_ten_models.mat"
    fields = list(loadmat(untriangulated, simplify_cells=True)["QSMs"][0]["treedata"])
    assert list(ours["treedata"]) == fields[: fields.index("StemTaper") + 1]


def read_mesh(path):
    if path.suffix == ".obj":
        lines = [line.split() for line in path.read_text().splitlines()]
        vertices, faces = (np.array([x[1:] for x in lines if x[0] == k], float) for k in "vf")
        return vertices, faces.astype(int) - 1
    header, body = path.read_bytes().split(b"end_header\n", 1)
    count = int(header.split(b"element vertex ")[1].split()[0])
    faces = np.frombuffer(body, "u1,3<i4", offset=24 * count)
    assert (faces["f0"] == 3).all() and f"element face {len(faces)}\n".encode() in header
    return np.frombuffer(body, "<f8", 3 * count).reshape(-1, 3), faces["f1"]


@pytest.mark.parametrize("format", ["ply", "obj"])
def test_a_mesh_is_closed_and_where_the_tree_is(tmp_path, random_tree, format):
    tree = random_tree(origin=(385_123.456, 6_672_345.678, 41.2))
    write_tree(tree, tmp_path / f"tree.{format}")
    vertices, faces = read_mesh(tmp_path / f"tree.{format}")
    centres = vertices.reshape(len(tree), 2, 12, 3).mean(axis=2)
    np.testing.assert_allclose(centres, np.stack([tree.start, tree.end], 1), rtol=0, atol=1e-5)
    enclosed = np.linalg.det((vertices - tree.start[0])[faces]).sum() / 6
    assert enclosed == pytest.approx((3 * tree.radius_m**2 * tree.length_m).sum(), rel=1e-3)


def test_an_unknown_suffix_is_refused_and_nothing_is_left(tmp_path, random_tree):
    with pytest.raises(InputError, match=r"cannot write a tree as 'stl'.*\.mtg"):
        write_tree(random_tree(), tmp_path / "tree.stl")
    assert not list(tmp_path.iterdir())


def test_text_stays_text_in_a_spreadsheet(tmp_path):
    texts = ["=1+1", "+a", "-a", "@a", "\t=a", "a\r=b", "lignum+boost", None]
    write_table(pd.DataFrame({"=name": texts, "value": -0.1}), tmp_path / "table.csv")
    with (tmp_path / "table.csv").open(newline="") as stream:
        names, values = zip(*csv.reader(stream), strict=True)
    assert names == ("'=name", "'=1+1", "'+a", "'-a", "'@a", "'\t=a", "a\n=b", "lignum+boost", "")
    assert set(values[1:]) == {"-0.1"}


@pytest.mark.slow
def test_convert(tmp_path, random_tree, assert_same_tree, command):
    tree = random_tree(needles=False)
    write_tree(tree, tmp_path / "in.mtg")
    command("convert", tmp_path / "in.mtg", tmp_path / "out.csv", "--needles")
    clothed = read_tree(tmp_path / "out.csv")
    assert_same_tree(clothed, tree)
    assert clothed.needle_area_m2.sum() > 0
    result = command("convert", tmp_path / "in.mtg", tmp_path / "in.mtg", code=2)
    assert "would be lost" in result.stderr


def test_xml_stands_at_height_zero_where_the_reference_program_measures_from(tmp_path, random_tree):
    from defusedxml.ElementTree import parse

    tree = random_tree(origin=(3.0, 4.0, 253.9))
    write_tree(tree, tmp_path / "tree.xml")
    root = parse(tmp_path / "tree.xml")
    for element in ("TreeAttributes", "AxisAttributes", "TreeSegmentAttributes"):
        assert root.find(f".//{element}/point").text.split() == ["3", "4", "0"]
    heights_m = [float(point.text.split()[2]) for point in root.iter("point")]
    assert max(heights_m) == pytest.approx(float(root.find(".//LGAH").text))


def test_treeqsm_totals_come_before_the_location(tmp_path, random_tree):
    tree = random_tree()
    write_tree(tree, tmp_path / "tree.mat")
    model = loadmat(tmp_path / "tree.mat", simplify_cells=True)["QSM"]
    names = list(model["treedata"])
    assert {"TotalVolume", "TotalArea", "DBHcyl"} <= set(names[: names.index("location")])
    assert model["rundata"]["inputs"]["Tria"] == 0 and model["rundata"]["date"].shape == (2, 6)
    assert model["pmdistance"]["CylDist"].shape == (len(tree),)
