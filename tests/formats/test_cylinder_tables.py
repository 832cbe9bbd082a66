import numpy as np
import pandas as pd
import pytest

from calibrate import InputError, InputWarning, read_tree, write_tree
from calibrate.formats.trees import is_tree

pytestmark = pytest.mark.filterwarnings("error::calibrate.errors.InputWarning")


def points(tree, spelling, **named):
    return {
        spelling(name, x): getattr(tree, column)[:, i]
        for name, column in named.items()
        for i, x in enumerate("xyz")
    }


def minimal(tree, base=0):
    ends = points(tree, "{}_{}".format, start="start", end="end")
    ids = {"id": np.arange(len(tree)) + base, "parent": tree.parent + base}
    return pd.DataFrame(ids | ends | {"radius": tree.radius_m})


def simpleforest(tree):
    ends = points(tree, lambda name, x: f" {name}{x.upper()}", start="start", end="end")
    ids = {" ID": np.arange(len(tree)), " parentID": tree.parent, "segmentID": 0}
    sizes = {" radius": tree.radius_m, " length": tree.length_m, " branchOrder": tree.order - 1}
    return pd.DataFrame(ids | ends | sizes)


def archi(tree):
    ends = points(tree, lambda name, x: name + x.upper(), start="start", end="end")
    ids = {"cyl_ID": np.arange(len(tree)) + 1, "parent_ID": tree.parent + 1, "node_ID": 0}
    return pd.DataFrame(ends | ids | {"radius_cyl": tree.radius_m, "branching_order": tree.order})


def rtwig(tree):
    frame = minimal(tree, 1).assign(**points(tree, "{}_{}".format, axis="axis"))
    return frame.assign(raw_radius=1.0, length=tree.length_m, branch_order=tree.order - 1)


def treeqsm(tree, base=1):
    sizes = {"radius": tree.radius_m, "length": tree.length_m}
    places = points(tree, "{}.{}".format, start="start", axis="axis")
    links = {"parent": tree.parent + base, "extension": 0, "branch": 1}
    rest = {"BranchOrder": tree.order - 1, "PositionInBranch": 1, "added": 0}
    return pd.DataFrame(sizes | places | links | rest)


TABLES = [simpleforest, archi, rtwig, treeqsm, lambda t: treeqsm(t, 0), lambda t: t.to_frame()]
SAVINGS = {
    "plain": lambda frame: frame.to_csv(index=False),
    "upper case": lambda frame: frame.rename(columns=str.upper).to_csv(index=False),
    "numbered from 0": lambda frame: frame.to_csv(),
    "numbered from 1": lambda frame: frame.set_axis(frame.index + 1).to_csv(quoting=2),
    "shuffled": lambda frame: frame.sample(frac=1, random_state=1).to_csv(),
    "shuffled in R": lambda frame: (
        frame.set_axis((frame.index + 1).astype(str))
        .sample(frac=1, random_state=1)
        .to_csv(sep=" ", quoting=2, index_label=False, na_rep="NA")
    ),
    "European": lambda frame: frame.to_csv(index=False, sep=";", decimal=",").encode("utf-16"),
}


@pytest.mark.parametrize("saving", SAVINGS)
@pytest.mark.parametrize("table", TABLES)
def test_every_table_gives_the_tree(saved, random_tree, assert_same_tree, table, saving):
    tree = random_tree()
    path = saved(SAVINGS[saving](table(tree)))
    assert is_tree(path)
    assert_same_tree(read_tree(path), tree)


@pytest.mark.parametrize("base", [0, 1, 1000])
def test_a_minimal_table_gets_orders_from_its_wood(saved, random_tree, assert_same_tree, base):
    tree = random_tree()
    frame = minimal(tree, base).sample(frac=1, random_state=2)
    found = read_tree(saved(frame.to_csv(index=False)))
    assert_same_tree(found, tree, ["start", "end"])
    np.testing.assert_allclose(*(np.sort(t.radius_m[t.order == 1]) for t in (found, tree)))


def test_ids_may_be_names_and_the_table_a_workbook(tmp_path, random_tree, assert_same_tree):
    tree = random_tree()
    frame = minimal(tree)
    frame[["id", "parent"]] = frame[["id", "parent"]].map(lambda i: f"c{i}" if i >= 0 else None)
    frame.to_excel(tmp_path / "tree.xlsx", index=False)
    assert is_tree(tmp_path / "tree.xlsx")
    assert_same_tree(read_tree(tmp_path / "tree.xlsx"), tree, ["start", "end"])


@pytest.mark.parametrize("numbered", [False, True])
@pytest.mark.parametrize("width", [14, 15, 17])
def test_treeqsm_text_needs_no_header(saved, random_tree, assert_same_tree, width, numbered):
    tree = random_tree()
    frame = treeqsm(tree)
    if width == 15:
        frame.insert(10, "added", frame.pop("added"))
        frame.insert(11, "UnmodRadius", tree.radius_m)
    elif width == 17:
        frame = frame.assign(mad=0.01, SurfCov=0.5, UnmodRadius=tree.radius_m)
    path = saved(frame.to_csv(sep="\t", header=False, index=numbered))
    assert is_tree(path)
    assert_same_tree(read_tree(path), tree)


def test_treeqsm_gives_three_columns_one_name(saved, random_tree, assert_same_tree):
    tree = random_tree()
    header = "radius (m)\tlength (m)\tstart_point\taxis_direction\tparent\textension\tbranch\t"
    header += "branch_order\tposition_in_branch\tadded\n"
    path = saved(header + treeqsm(tree).to_csv(sep="\t", header=False, index=False))
    assert_same_tree(read_tree(path), tree)


def test_treeqsm_rows_without_ids_may_be_shuffled(saved, shared_data):
    path = shared_data / "cylinders/archi_tree1_treeqsm.txt"
    lines = np.random.default_rng(0).permutation(path.read_text().splitlines())
    with pytest.warns(InputWarning, match="pieces"):  # Children of one-cylinder branches.
        found = read_tree(saved("\n".join(lines) + "\n"))
    tree = read_tree(path)
    links = [
        {(*t.start[i], *t.start[t.parent[i]]) for i in range(1, len(t))} for t in (found, tree)
    ]
    assert len(links[0] & links[1]) > 0.97 * len(tree)
    np.testing.assert_array_equal(found.start[0], tree.start[0])


def test_rows_shuffled_past_recovery_are_refused(saved, random_tree):
    frame = treeqsm(random_tree(300)).sample(frac=1, random_state=0)
    with pytest.raises(InputError, match="sorted or removed"):
        read_tree(saved(frame.to_csv(index=False)))


def test_units(saved, random_tree, assert_same_tree):
    tree = random_tree()
    frame = simpleforest(tree)
    lengths = frame.columns[3:-1]
    frame[lengths] *= 1000
    path = saved(frame.to_csv(index=False))
    with pytest.raises(InputError, match="not in metres"):
        read_tree(path)
    assert_same_tree(read_tree(path, units="mm"), tree)
    path = saved(frame.rename(columns={x: f"{x} (mm)" for x in lengths}).to_csv(index=False))
    assert_same_tree(read_tree(path), tree)
    with pytest.raises(InputError, match="has no unit, while others are in mm"):
        read_tree(saved(frame.rename(columns={" radius": "radius_mm"}).to_csv(index=False)))


@pytest.mark.parametrize("table", [simpleforest, archi, treeqsm])
def test_filtered_pieces_are_joined_and_counted(saved, random_tree, table):
    tree = random_tree()
    stem = np.flatnonzero(tree.order == 1)
    gone = [stem[1], stem[-3]]
    pieces = 1 + np.isin(tree.parent, gone).sum()
    with pytest.warns(InputWarning, match=f"in {pieces} pieces"):
        found = read_tree(saved(table(tree).drop(gone).to_csv()))
    assert len(found) == len(tree) - 2
    np.testing.assert_array_equal(found.start[0], tree.start[0])
    assert (found.order == 1).sum() == len(stem) - 2


@pytest.mark.parametrize("table", [minimal, treeqsm, lambda tree: tree.to_frame()])
@pytest.mark.parametrize(
    ("column", "value", "message"),
    [
        ("parent", 9000, "line 5: parent 9000 does not exist"),
        ("radius", -0.5, "line 5: the radius is -0.5, but cannot be negative"),
        ("radius", None, "line 5: the radius is missing"),
        ("radius", "thick", "line 5, column 'radius.*': 'thick' is not a number"),
    ],
)
def test_a_damaged_row_is_named(saved, random_tree, table, column, value, message):
    frame = table(random_tree(seed=4)).astype(object)
    frame.loc[3, frame.columns.str.startswith(column)] = value
    path = saved(frame.to_csv(index=False))
    assert is_tree(path)
    with pytest.raises(InputError, match=message):
        read_tree(path)


@pytest.mark.parametrize("base", [0, 1])
@pytest.mark.parametrize("table", [minimal, treeqsm])
def test_a_cycle_is_named(saved, random_tree, table, base):
    tree = random_tree()
    row = tree.parent[-1]
    for descendant in (row, len(tree) - 1):
        frame = table(tree, base)
        frame.loc[row, "parent"] = descendant + base
        with pytest.raises(InputError, match=f"line {row + 2}: this cylinder is its own ancestor"):
            read_tree(saved(frame.to_csv(index=False)))


def test_repeated_ids_and_missing_columns_are_named(saved, random_tree):
    frame = minimal(random_tree())
    with pytest.raises(InputError, match="line 62: id 0 is used twice"):
        read_tree(saved(pd.concat([frame, frame]).to_csv(index=False)))
    path = saved(frame.drop(columns="radius").to_csv(index=False))
    assert is_tree(path)
    with pytest.raises(InputError, match="no column radius"):
        read_tree(path)


@pytest.mark.parametrize("format", ["csv", "mat", "xml", "mtg"])
def test_a_cut_off_file_is_refused(tmp_path, saved, random_tree, format):
    write_tree(random_tree(), tmp_path / f"tree.{format}")
    path = saved((tmp_path / f"tree.{format}").read_bytes()[:-130], "cut")
    assert is_tree(path)
    with pytest.raises(InputError, match="cut off"):
        read_tree(path)


@pytest.mark.parametrize(
    "content",
    [
        "age,height_m,dbh_cm\n13,5.7,6.2\n",
        "id,age,length,radius\n1,2,3,4\n",
        "x y z\n0.1 0.2 0.3\n",
        "0.5 1.5 2.5 255 255 0.6 0 0.8 0.3 0.25 1 1 1 1\n" * 5,
        b"LASF\0\0\1\2" * 20,
    ],
)
def test_tables_and_clouds_are_not_trees(saved, content):
    assert not is_tree(saved(content))


@pytest.mark.parametrize("above", ["\n" * 4, "# pine\n" * 4, "Pine\nby the road\n\n\n"])
def test_treeqsm_text_may_start_further_down(saved, random_tree, assert_same_tree, above):
    tree = random_tree()
    path = saved(above + treeqsm(tree).to_csv(sep="\t", header=False, index=False))
    assert_same_tree(read_tree(path), tree)


@pytest.mark.parametrize("step", [1, -1])
def test_a_segment_of_rtwig_is_not_an_id(saved, random_tree, assert_same_tree, step):
    tree = random_tree()
    numbers = np.arange(len(tree)) + 1
    frame = treeqsm(tree).assign(extension=numbers, segment=numbers // 3, parentSegment=0)
    assert_same_tree(read_tree(saved(frame[::step].to_csv(index=False))), tree)


def test_radii_in_another_unit_than_the_coordinates_are_pointed_out(saved, random_tree):
    frame = minimal(random_tree())
    with pytest.warns(InputWarning, match="both in the same unit"):
        read_tree(saved(frame.assign(radius=100 * frame["radius"]).to_csv()))


def test_orders_counted_from_the_tips_are_counted_again(saved, random_tree):
    tree = random_tree()
    with pytest.warns(InputWarning, match="orders are of another kind"):
        found = read_tree(saved(minimal(tree).assign(order=9 - tree.order).to_csv()))
    np.testing.assert_array_equal(found.order, read_tree(saved(minimal(tree).to_csv())).order)


def test_asking_for_needles_keeps_those_that_were_weighed(saved, random_tree):
    tree = random_tree()
    path = saved(minimal(tree).assign(needle_mass_kg=tree.needle_mass_kg).to_csv())
    with pytest.warns(InputWarning, match="has needles already"):
        found = read_tree(path, needles=True)
    np.testing.assert_array_equal(found.needle_mass_kg, tree.needle_mass_kg)
