import numpy as np
import pytest

from calibrate import InputError, measure, segment
from calibrate.formats.clouds import is_cloud, read_cloud

pytestmark = pytest.mark.filterwarnings("error::calibrate.errors.InputWarning")


@pytest.mark.parametrize(
    ("name", "height_m", "dbh_cm", "volume_l", "peer_fit", "in_needle"),
    [
        ("treels_pine.laz", 20.2, (23.9, 26.9), None, 0.733, True),
        ("treels_spruce.laz", 16.9, (21, 27), None, 0.519, True),
        ("rtwig_cloud.txt", 3.7, (6.95, 7.75), 21.57, 0.963, False),
        ("voxr_t0.asc", 7.1, (10.2, 12.4), None, 0.806, False),
    ],
)
def test_known_trees(shared_data, name, height_m, dbh_cm, volume_l, peer_fit, in_needle):
    result = segment(shared_data / "clouds" / name)
    found = measure(result.tree)
    assert found["height_m"] == pytest.approx(height_m, rel=0.05)
    assert dbh_cm[0] <= found["dbh_cm"] <= dbh_cm[1]
    assert volume_l is None or found["volume_l"] == pytest.approx(volume_l, rel=0.1)
    assert result.quality["explained_share"] >= peer_fit
    assert (found["needle_area_m2"] is not None) == in_needle


def test_three_formats_and_map_coordinates_agree(shared_data):
    clouds = [read_cloud(shared_data / f"clouds/itsme_tree.{end}") for end in ("txt", "ply", "las")]
    clouds.append(clouds[0] + np.array([500_000, 6_800_000, 100]))
    text, single, rounded, shifted = (measure(segment(cloud).tree) for cloud in clouds)
    shares = text.pop("length_share")
    for same in (single, shifted):
        assert same.pop("length_share") == pytest.approx(shares)
        assert same == pytest.approx(text)
    # The LAS file is rounded to millimetres, which moves some twigs among the leaves.
    assert rounded.pop("length_share") == pytest.approx(shares, abs=0.02)
    assert rounded.pop("segments") == pytest.approx(text.pop("segments"), rel=0.03)
    assert rounded == pytest.approx(text, rel=0.01)


@pytest.mark.parametrize(
    ("name", "cause"),
    [
        ("treels_pine_plot.laz", "plot"),
        ("adtree_ahn3_delft.xyz", "no stem"),
        ("plantscan3d_puu1_mm.xyz", "--units mm"),
        ("pye57_translation.e57", "too few"),
    ],
)
def test_refusals(shared_data, name, cause):
    with pytest.raises(InputError, match=cause):
        segment(shared_data / "clouds" / name)


def test_only_the_clouds_are_taken_for_clouds(shared_data):
    files = [path for path in shared_data.rglob("*") if path.is_file()]
    assert {path for path in files if is_cloud(path)} == {
        *shared_data.glob("clouds/*"),
        *shared_data.glob("plots/*"),
    }
