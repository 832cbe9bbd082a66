import h5py
import numpy as np
import pytest
from scipy.io import savemat

from calibrate import InputError, InputWarning, read_tree
from calibrate.formats.trees import is_tree
from calibrate.tree.quantities import measure

# Segments, volume and stem volume in litres, as their makers' programs give them.
REAL_MODELS = {
    "cylinders/pine_Ruotsinkyla_tree1_model1.mat": (2726, 340, None),
    "cylinders/pine_Ruotsinkyla_tree2_model1.mat": (2248, 64, None),
    "cylinders/pine_Ruotsinkyla_tree3_model1.mat": (876, 71, None),
    "cylinders/rtwig_treeqsm241.mat": (1136, 21.57, 10.77),
    "cylinders/rtwig_treeqsm_legacy.mat": (1026, 166, 87.1),
    "cylinders/rtwig_simpleforest.csv": (1149, None, None),
    "cylinders/rtwig_archi.csv": (1231, None, None),
    "cylinders/archi_tree1_treeqsm.txt": (2271, 3899, None),
    "cylinders/itsme_treeqsm200.mat": (115, 8.04, 5.55),
    "cylinders/itsme_treeqsm230.mat": (88, 216.6, 216.5),
    "cylinders/itsme_treeqsm240_ten_models.mat": (66, 263.7, 258.5),
    "cylinders/openalea_appletree.mtg": (356, None, None),
    "pytlidar/pine_fixed.csv": (1969, 948, 528),
    "pytlidar/spruce_fixed.csv": (3788, 1244, 150),
    "pytlidar/rtwig_auto.csv": (463, 23.5, 10.8),
    "pytlidar/voxr_t0_fixed.csv": (1899, 150, 31),
    "lignum/trees/lignum_budview_age8.xml": (457, None, None),
    "lignum/trees/lignum_budview_age16.xml": (994, None, None),
}


@pytest.mark.filterwarnings("ignore::calibrate.errors.InputWarning")
@pytest.mark.parametrize("name", REAL_MODELS)
def test_real_models(shared_data, name):
    segments, *volumes_l = REAL_MODELS[name]
    assert is_tree(shared_data / name)
    tree = read_tree(shared_data / name)
    assert len(tree) == segments
    litres = 1000 * np.pi * tree.radius_m**2 * tree.length_m
    for found, expected in zip(
        (litres.sum(), litres[tree.order == 1].sum()), volumes_l, strict=True
    ):
        assert expected is None or found == pytest.approx(expected, rel=0.01)


def test_no_real_cloud_or_table_is_a_tree(shared_data):
    paths = [*(shared_data / "clouds").iterdir(), *(shared_data / "tables").iterdir()]
    assert [path.name for path in paths if is_tree(path)] == []


def test_lignum_needles(shared_data):
    found = measure(read_tree(shared_data / "lignum/trees/lignum_budview_age16.xml"))
    assert found["height_m"] == pytest.approx(6.36485, rel=1e-5)
    assert found["needle_area_m2"] == pytest.approx(20.5145, rel=1e-5)
    assert found["needle_mass_kg"] == pytest.approx(2 * 0.822605, rel=1e-5)


def test_the_apple_tree_has_one_trunk_and_short_segments(shared_data):
    with pytest.warns(InputWarning, match="no diameters"):
        tree = read_tree(shared_data / "cylinders/openalea_appletree.mtg")
    assert (tree.order == 1).sum() == 39
    assert tree.length_m.max() < 0.2


def struct(tree):
    names = {"radius": tree.radius_m, "length": tree.length_m, "start": tree.start}
    names |= {"axis": tree.axis, "parent": tree.parent + 1, "BranchOrder": tree.order - 1}
    return {"cylinder": names, "branch": {"length": [1.0]}}


def test_the_optimal_model_is_taken_unless_another_is_chosen(
    tmp_path, random_tree, assert_same_tree
):
    first, second, best = (random_tree(count) for count in (3, 20, 30))
    path = tmp_path / "models.mat"
    savemat(path, {"OptQSM": struct(best), "QSMs": np.array([struct(first), struct(second)])})
    with pytest.warns(InputWarning, match="holds 3 models; took the optimal one, number 3"):
        assert_same_tree(read_tree(path), best)
    assert_same_tree(read_tree(path, model=1), first)
    assert_same_tree(read_tree(path, model=2), second)
    with pytest.raises(InputError, match="no model 4; choose from 1 to 3"):
        read_tree(path, model=4)


def test_an_array_of_structs_in_version_7_3(tmp_path, random_tree, assert_same_tree):
    trees = [random_tree(3), random_tree(20)]
    path = tmp_path / "models.mat"
    with h5py.File(path, "w", userblock_size=512) as file:
        references = file.create_dataset("QSMs/cylinder", (2, 1), h5py.ref_dtype)
        for number, tree in enumerate(trees):
            group = file.create_group(f"#refs#/{number}")
            for name, values in struct(tree)["cylinder"].items():
                group[name] = np.atleast_2d(values.T)
            references[number, 0] = group.ref
        file["elsewhere"] = h5py.ExternalLink("other.mat", "/")
    with path.open("rb+") as stream:
        stream.write(b"MATLAB 7.3 MAT-file")
    with pytest.warns(InputWarning, match="holds 2 models; took the first"):
        assert_same_tree(read_tree(path), trees[0])
    assert_same_tree(read_tree(path, model=2), trees[1])


def test_matlab_files_that_hold_no_whole_model(tmp_path, random_tree):
    savemat(tmp_path / "cloud.mat", {"P": np.ones((5, 3))})
    with pytest.raises(InputError, match="holds no TreeQSM model"):
        read_tree(tmp_path / "cloud.mat")
    model = struct(random_tree())
    model["cylinder"]["parent"] = model["cylinder"]["parent"][:50]
    savemat(tmp_path / "uneven.mat", {"qsm": model})
    with pytest.raises(InputError, match="parent is 1 by 50 for 60 cylinders"):
        read_tree(tmp_path / "uneven.mat")


@pytest.mark.parametrize("entity", ['"0.3"', 'SYSTEM "length.txt"'])
def test_xml_entities_are_not_expanded(saved, entity):
    saved("0.3", "length.txt")
    text = f"<!DOCTYPE LMODEL [\n<!ENTITY length {entity}>]><Tree><LGAL>&length;</LGAL></Tree>"
    with pytest.raises(InputError, match="line 2: XML entities are not expanded"):
        read_tree(saved(text))


MTG = """CODE:\tFORM-A
CLASSES:
SYMBOL\tSCALE
P\t1
U\t2
E\t3
MTG:
TOPO\t\t\tXX\tYY\tZZ\tTopDia\tAlias
/P1\t\t\t0\t0\t0
^/U1
\t/E1\t\t0\t0\t100\t10\tfirst
\t^<E2\t\t0\t0\t200\t8
^<U2/E1<<E4\t\t\t0\t0\t300\t6
(first)+U3/E1\t\t\t50\t0\t100\t2
*\t\t\t60\t0\t100\t2
/P1/U1/E1<E2+U4/E1\t\t\t0\t40\t200\t2
/P2/U1/E1\t\t\t500\t0\t100\t4
"""


def test_the_shorthands_of_mtg_code(saved):
    with pytest.warns(InputWarning, match="holds 2 models"):
        tree = read_tree(saved(MTG), units="cm")
    assert tree.parent.tolist() == [-1, 0, 1, 0, 1]
    assert tree.order.tolist() == [1, 1, 1, 2, 2]
    np.testing.assert_allclose(tree.length_m, [1, 1, 1, 0.6, 0.4])
    np.testing.assert_allclose(tree.radius_m, [0.05, 0.04, 0.03, 0.01, 0.01])
    assert len(read_tree(saved(MTG), units="cm", model=2)) == 1


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("^<E2", "^<Q2", "line 12: class 'Q' is not under CLASSES"),
        ("^<E2", "E2?", "line 12: 'E2\\?' is not an entity code"),
        ("<<E4", "<<E999999999", "line 13: a range must rise"),
        ("200\t8", "200\t-8", "line 12: the radius is -4"),
        ("XX\tYY\tZZ", "A\tB\tC", "no entity has the features XX"),
    ],
)
def test_faults_in_an_mtg(saved, old, new, message):
    with pytest.raises(InputError, match=message):
        read_tree(saved(MTG.replace(old, new)), units="cm", model=1)
