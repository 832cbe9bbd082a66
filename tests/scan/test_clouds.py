import struct
import subprocess
import sys

import numpy as np
import pytest

from calibrate import InputError, InputWarning
from calibrate.formats.clouds import (
    POINT_LIMIT,
    is_cloud,
    is_simulated,
    read_cloud,
    write_simulated_cloud,
)
from calibrate.formats.clouds.open3d_library import load_open3d

POINTS = np.random.default_rng(1).uniform(0, 9, (80, 3)).round(3) + np.array([5e5, 68e5, 100])


def rows(pattern):
    return "".join(
        pattern.format(i=i, x=f"{x:.3f}", y=f"{y:.3f}", z=f"{z:.3f}") + "\n"
        for i, (x, y, z) in enumerate(POINTS, 1)
    )


PLAIN = rows("{x} {y} {z}")
PLY = "ply\nformat {} 1.0\nelement vertex {}\n{}element face 1\n"
PLY += "property list uchar int v\nend_header\n"
XYZ = "property double x\nproperty double y\nproperty double z\n"
PCD = (
    "# .PCD v0.7\nVERSION 0.7\nFIELDS x y z\nSIZE 8 8 8\nTYPE F F F\nWIDTH 80\nHEIGHT 1\nDATA {}\n"
)
FILES = {
    "plain": PLAIN.encode(),
    "utf-16 with CRLF": PLAIN.replace("\n", "\r\n").encode("utf-16"),
    "marked header": ("X,Y,Z\n" + rows("{x},{y},{z}")).encode("utf-8-sig"),
    "CloudCompare": ("//X Y Z Intensity\n80\n" + rows("{x} {y} {z} 7 ")).encode(),
    "reordered": ("id\tz (m)\tx (m)\ty (m)\tkind\n" + rows("{i}\t{z}\t{x}\t{y}\tbark")).encode(),
    "R row names": ('"x" "y" "z"\n' + rows('"{i}" {x} {y} {z}')).encode(),
    "running number": rows("{i}, {x}, {y}, {z}").encode(),
    "tree number first": rows("7 {x} {y} {z}").encode(),
    "plot and tree first": rows("2.0 {i} {x} {y} {z} 0.5").encode(),
    "decimal commas": ("Mänty 3\n\nx;y;z\n" + rows("{x};{y};{z}").replace(".", ",")).encode(
        "cp1252"
    ),
    "spaced decimal commas": PLAIN.replace(".", ",").encode(),
    "empty rows": ("x,y,z\n" + rows("{x},{y},{z}\n,,") + "NA,NA,NA\n").encode(),
    "units and a missing first value": ("z,x,y\nm,m,m\n,1,2\n" + rows("{z},{x},{y}")).encode(),
    "pts": ("80\n" + rows("{x} {y} {z} -5 0 0 0") + "0\n").encode(),
    "ascii ply": (PLY.format("ascii", 80, XYZ) + PLAIN + "3 0 1 2\n").encode(),
    "big-endian ply": PLY.format("binary_big_endian", 80, XYZ).encode()
    + POINTS.astype(">f8").tobytes(),
    "ascii pcd": (PCD.format("ascii") + PLAIN).encode(),
    "binary pcd": PCD.format("binary").encode() + POINTS.tobytes(),
}


def saved(folder, content):
    path = folder / "cloud.dat"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return path


@pytest.mark.parametrize("kind", FILES)
def test_map_coordinates_survive_however_they_were_saved(tmp_path, kind):
    path = saved(tmp_path, FILES[kind])
    assert is_cloud(path)
    np.testing.assert_allclose(read_cloud(path), POINTS, rtol=0, atol=1e-8)


@pytest.mark.parametrize("suffix", [".las", ".laz", ".ply", ".xyz", ".csv"])
def test_a_written_scan_reads_back_and_says_it_is_simulated(tmp_path, suffix):
    path = tmp_path / f"scan{suffix}"
    write_simulated_cloud(POINTS, path)
    assert is_cloud(path) and is_simulated(path)
    np.testing.assert_allclose(read_cloud(path, "mm"), POINTS / 1000, rtol=0, atol=1e-7)


def test_e57_scans_are_merged_by_their_poses(tmp_path):
    pye57 = pytest.importorskip("pye57")
    local = dict(zip(["cartesianX", "cartesianY", "cartesianZ"], np.eye(3), strict=True))
    with pye57.E57(str(tmp_path / "two.e57"), mode="w") as file:
        for place in POINTS[:2]:
            file.write_scan_raw(local, rotation=np.array([1.0, 0, 0, 0]), translation=place)
    expected = np.vstack([np.eye(3) + place for place in POINTS[:2]])
    np.testing.assert_allclose(read_cloud(tmp_path / "two.e57"), expected, rtol=0, atol=1e-6)


def test_compressed_pcd_warns_of_rounded_map_coordinates(tmp_path):
    open3d, path = load_open3d(), tmp_path / "cloud.pcd"
    cloud = open3d.geometry.PointCloud(open3d.utility.Vector3dVector(POINTS))
    open3d.io.write_point_cloud(str(path), cloud, compressed=True)
    with pytest.warns(InputWarning, match=r"steps of 0\.5"):
        np.testing.assert_array_equal(read_cloud(path), POINTS.astype(np.float32))
    path.write_bytes(path.read_bytes()[:-50])
    with pytest.raises(InputError, match="truncated"):
        read_cloud(path)


@pytest.mark.parametrize(
    "content",
    [
        "",
        "no numbers here\n" * 99,
        "age,height_m,dbh_cm\n" + "13,5.6,6.1\n" * 99,
        "#age DBH H\n" + "13 5.6 6.1\n" * 99,
        "parent,order,start_x,start_y,start_z,radius_m\n" + "0,1,0.1,0.2,0.3,0.1\n" * 99,
        "0.2 1.6 4.2 19.5 0.6 0 0.6 0.8 0 2 1 0 1 0\n" * 99,
        "0.2\t1.6\t4.2\t19.5\t0.6\t0\t0.6\t0.8\t0\t2\t0\t0.2\t1\t0\t1\n" * 99,
        bytes(range(256)) * 9,
    ],
    ids=range(8),
)
def test_other_files_are_not_clouds(tmp_path, content):
    path = saved(tmp_path, content)
    assert not is_cloud(path)
    with pytest.raises(InputError, match=r"cloud\.dat"):
        read_cloud(path)


@pytest.mark.parametrize("suffix", [".las", ".laz", ".ply"])
@pytest.mark.parametrize("kept", [60, -100])
def test_a_truncated_file_is_named_so(tmp_path, suffix, kept):
    path = tmp_path / f"scan{suffix}"
    write_simulated_cloud(POINTS, path)
    path.write_bytes(path.read_bytes()[:kept])
    with pytest.raises(InputError, match="truncated"):
        read_cloud(path)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (PLAIN + "1.5 2", "line 81: '1.5 2' lacks x, y or z"),
        (PLAIN + "1 2 x3\n" + PLAIN, "line 81: 'x3' is not a number"),
        ("x y z\nca.1 2 3\n" + PLAIN, "line 2: 'ca.1' is not a number"),
        ("90\n" + PLAIN, "promises 90 points, but it holds 80"),
        (PLY.format("ascii", POINT_LIMIT + 1, XYZ), "over the limit"),
        (f"{POINT_LIMIT + 1}\n" + PLAIN, "over the limit"),
    ],
    ids=range(6),
)
def test_faults_are_placed(tmp_path, content, message):
    with pytest.raises(InputError, match=message):
        read_cloud(saved(tmp_path, content))


def test_a_huge_las_is_refused_from_its_header(tmp_path):
    write_simulated_cloud(POINTS, tmp_path / "scan.laz")
    content = bytearray((tmp_path / "scan.laz").read_bytes())
    struct.pack_into("<I", content, 107, POINT_LIMIT + 1)
    with pytest.raises(InputError, match="over the limit"):
        read_cloud(saved(tmp_path, bytes(content)))


def test_a_real_scan_is_never_replaced_by_a_virtual_one(tmp_path):
    path = saved(tmp_path, PLAIN).rename(tmp_path / "real.xyz")
    with pytest.raises(InputError, match="not a virtual scan"):
        write_simulated_cloud(POINTS + 1, path)
    assert path.read_text() == PLAIN


def test_open3d_loads_only_for_a_scan():
    code = "import sys, calibrate.scan.allometry, calibrate.formats.clouds; print(*sys.modules)"
    modules = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert "calibrate.scan.allometry" in modules and "open3d" not in modules


def test_missing_system_libraries_are_named(tmp_path, monkeypatch):
    (tmp_path / "open3d.py").write_text("raise ImportError('libGL.so.1: cannot open')")
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.delitem(sys.modules, "open3d", raising=False)
    with pytest.raises(InputError, match=r"libGL\.so\.1.*apt-get install libgl1"):
        load_open3d.__wrapped__()
