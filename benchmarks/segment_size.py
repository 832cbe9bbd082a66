"""Time and memory of `calibrate segment` on large simulated scans (Linux and macOS).

python benchmarks/segment_size.py
"""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

SIZES = (800_000, 8_000_000)


def write_scans(folder: Path) -> None:
    import calibrate
    from calibrate.formats.clouds import write_simulated_cloud

    tree = calibrate.simulate(rules="lignum+budview", years=25).tree
    trial = calibrate.scan_tree(tree, step_deg=0.1)
    points = calibrate.scan_tree(tree, step_deg=0.095 * np.sqrt(len(trial) / max(SIZES)))
    for size in SIZES:
        rows = np.sort(np.random.default_rng(1).choice(len(points), size, replace=False))
        write_simulated_cloud(points[rows], folder / f"{size}.laz")


def run(scan: Path) -> tuple[float, float, float]:
    """Wall seconds, CPU seconds and peak GiB of the whole process."""
    start = time.perf_counter()
    command = [sys.executable, "-m", "calibrate", "segment", scan, "--out", scan.parent]
    process = subprocess.Popen(command, stdout=subprocess.DEVNULL)
    _, status, usage = os.wait4(process.pid, 0)
    if status:
        sys.exit(f"{scan.name} failed")
    peak_bytes = usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    return time.perf_counter() - start, usage.ru_utime + usage.ru_stime, peak_bytes / 2**30


def main() -> None:
    with tempfile.TemporaryDirectory() as name:
        # In a process of its own, since a child inherits its parent's peak of memory.
        subprocess.run([sys.executable, __file__, name], check=True)
        run(Path(name, f"{SIZES[0]}.laz"))  # Compiles the kernels, if need be.
        print("simulated points   wall s   CPU s   peak GiB")
        for size in SIZES:
            wall_s, cpu_s, peak = run(Path(name, f"{size}.laz"))
            print(f"{size:16,} {wall_s:8.1f} {cpu_s:7.1f} {peak:10.2f}")


if __name__ == "__main__":
    if sys.argv[1:]:
        write_scans(Path(sys.argv[1]))
    else:
        main()
