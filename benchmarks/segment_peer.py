"""Run `calibrate segment` beside PyTLidar, each as a whole process on the same clouds.

    python -m venv peer && peer/bin/pip install pytlidar==1.1.2
    python benchmarks/segment_peer.py peer/bin/python CLOUD_FOLDER

The folder holds the example clouds of TreeLS, rTwig and VoxR, under the names in CLOUDS.
PyTLidar runs twice: as it comes, saving its figures as we save ours, and without them.
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import psutil

import calibrate
from calibrate.formats.clouds import read_cloud
from calibrate.scan.quality import fit_to_cloud

# Whether PyTLidar gets patch sizes of 0.08, 0.02 and 0.07 m, or chooses its own.
CLOUDS = {
    "treels_pine.laz": True,
    "treels_spruce.laz": True,
    "rtwig_cloud.txt": False,
    "voxr_t0.asc": True,
}
PEER = """
import sys
import numpy as np
from PyTLidar import build_inputs, centre, run_qsm

cloud = np.load(sys.argv[1])
points = centre(cloud.copy())
fixed = sys.argv[2] == "True"
sizes = {"custom": ([0.08], [0.02], [0.07])} if fixed else {"n_patchdiam": (1, 1, 1)}
output = {} if sys.argv[3] == "True" else {"savepdf": 0}
inputs = build_inputs(points, names=["tree"], **sizes, **output)[0]
cylinder = run_qsm(points, inputs)[0][0]["cylinder"]
start = np.asarray(cylinder["start"], float) + (cloud - points).mean(axis=0)
columns = [start, cylinder["axis"], cylinder["length"], cylinder["radius"]]
np.save("peer.npy", np.column_stack(columns))
"""


def timed(command: list[object], folder: Path) -> tuple[float, float]:
    """Wall and CPU seconds of a process."""

    def children_s() -> float:
        times = psutil.Process().cpu_times()
        return times.children_user + times.children_system

    start, used = time.perf_counter(), children_s()
    environment = os.environ | {"MPLBACKEND": "Agg"}
    words = list(map(str, command))
    result = subprocess.run(words, cwd=folder, env=environment, capture_output=True, text=True)
    if result.returncode:
        sys.exit(result.stderr)
    return time.perf_counter() - start, children_s() - used


def peer_tree(table: np.ndarray) -> calibrate.Tree:
    """Only the geometry is compared, so the cylinders are simply chained."""
    return calibrate.Tree.from_columns(
        parent=np.arange(len(table)) - 1,
        order=1,
        start=table[:, :3],
        axis=table[:, 3:6],
        length_m=table[:, 6],
        radius_m=table[:, 7],
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("peer_python", type=Path)
    parser.add_argument("clouds", type=Path)
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)

        def ours(cloud: str) -> tuple[float, float]:
            scan = (arguments.clouds / cloud).resolve()
            return timed([sys.executable, "-m", "calibrate", "segment", scan, "--out", "."], folder)

        def theirs(cloud: str, figures: bool) -> tuple[float, float]:
            np.save(folder / "cloud.npy", read_cloud(arguments.clouds / cloud))
            python = arguments.peer_python.absolute()
            return timed([python, "-c", PEER, "cloud.npy", CLOUDS[cloud], figures], folder)

        # Both compile their kernels on first use.
        ours("rtwig_cloud.txt")
        theirs("rtwig_cloud.txt", figures=True)
        print("cloud              program     wall s   CPU s     fit   median mm   cylinders")
        for cloud in CLOUDS:
            points = read_cloud(arguments.clouds / cloud)
            # Our short runs go round the long ones, since a shared machine's speed drifts.
            our_times, rows = [ours(cloud)], []
            for program, figures in (("PyTLidar", True), ("  no PDFs", False)):
                times = theirs(cloud, figures)
                rows.append((program, times, peer_tree(np.load(folder / "peer.npy"))))
                our_times += [ours(cloud), ours(cloud)]
            tree = calibrate.read_tree((folder / cloud).with_suffix(".csv"))
            rows.insert(0, ("calibrate", np.median(our_times, axis=0), tree))
            for program, (wall_s, cpu_s), tree in rows:
                share, median_m = fit_to_cloud(points, tree)
                print(
                    f"{cloud:18} {program:10} {wall_s:7.1f} {cpu_s:7.1f} {share:7.1%}"
                    f" {1000 * (median_m or np.inf):11.1f} {len(tree):11}",
                    flush=True,
                )


if __name__ == "__main__":
    main()
