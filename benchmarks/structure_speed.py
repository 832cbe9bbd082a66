"""What it costs to rank three rules by the crowns of 25 scans. All of them are simulated.

    python benchmarks/structure_speed.py FOLDER

They are the five stands of five pines of the scan tutorial. What is timed is one `calibrate run`
with the default settings, from the clouds to the report.
"""

import argparse
import sys
from pathlib import Path

from timing import CALIBRATE, run

import calibrate

MAKER = Path(__file__).resolve().parents[1] / "experiments" / "make_simulated_scans.py"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    folder = parser.parse_args().folder
    folder.mkdir(parents=True)
    run([sys.executable, MAKER, "."], folder)
    cost = run([*CALIBRATE, "run", "crowns.toml", "--out", "run", "--jobs", 2], folder)
    print(f"Three rules on five stands of five simulated scans: {cost.wall_s:.0f} s")
    print(calibrate.compare(folder / "run"))


if __name__ == "__main__":
    main()
