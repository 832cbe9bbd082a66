"""Damaged files are read or refused, and nothing else. CALIBRATE_FUZZ_CASES sets how many."""

import os
import random
import re
import tracemalloc
from contextlib import suppress

import pytest

from calibrate import InputError, export_parameters, import_parameters, read_tree, write_tree
from calibrate.formats.measurements import read_measurements
from calibrate.formats.trees import is_tree

pytestmark = pytest.mark.filterwarnings(
    "ignore::calibrate.errors.InputWarning", "error::RuntimeWarning"
)

CASES = int(os.environ.get("CALIBRATE_FUZZ_CASES", 150))
MEMORY_LIMIT_BYTES = 64 * 2**20
ODD_WORDS = [
    *"0 -1 1 2 0.5 1e99 -1e99 1e308 1e-320 nan inf NA 99999999999999999999 1,234 ² ٣ é".split(),  # noqa: SIM905
    *"\"#,;\t\n\r\0 <>/^+*()[]{}:=&%'",
    *("", "<<S99999", "</Axis>", "<Axis>", "<TreeSegment/>", "parent", "id", "9" * 5000),
]


def damaged(content, generator):
    for _ in range(generator.choice((1, 1, 2, 5))):
        pattern = generator.choice((rb"([\s,;<>]+)", rb"([\s,;<>]+)", rb"(\n)", rb"(.)"))
        parts = re.split(pattern, content)
        here, there = (generator.randrange(len(parts)) for _ in range(2))
        match generator.randrange(8):
            case 0:
                del parts[here:]
            case 1:
                del parts[here : here + generator.randrange(1, 6)]
            case 2:
                parts[here], parts[there] = parts[there], parts[here]
            case 3:
                parts[here] *= generator.choice((2, 50))
            case 4:
                parts[here] = generator.randbytes(2)
            case _:
                parts[here] = generator.choice(ODD_WORDS).encode()
        content = b"".join(parts)
    return content


def fuzz(path, read):
    clean = path.read_bytes()
    read(path)
    for seed in range(CASES):
        path.write_bytes(damaged(clean, random.Random(seed)))
        if watched := seed % 5 == 0:
            tracemalloc.start()
        try:
            with suppress(InputError):
                read(path)
            assert not watched or tracemalloc.get_traced_memory()[1] < MEMORY_LIMIT_BYTES
        except Exception as error:
            error.add_note(f"seed {seed}")
            raise
        finally:
            tracemalloc.stop()


def read_any_tree(path):
    is_tree(path)
    read_tree(path)


@pytest.mark.parametrize("format", ["csv", "xml", "mtg"])
def test_trees(tmp_path, random_tree, format):
    write_tree(random_tree(8), tmp_path / "tree", format=format)
    fuzz(tmp_path / "tree", read_any_tree)


@pytest.mark.parametrize(
    "text",
    [
        "id;parent;x1;y1;z1;x2;y2;z2;radius\n1;0;0;0;0;0;0;1;0,1\n2;1;0;0;1;0;0;2;0,1\n"
        "3;1;0;0;1;1;0;1;0,02\n5;4;2;0;1;3;0;1;0,01\n",
        "0.1 1 0 0 0 0 0 1 0 2 1 0 1 0\n0.1 1 0 0 1 0 0 1 1 0 1 0 2 0\n"
        "0.02 1 0 0 1 1 0 0 1 0 2 1 1 0\n",
    ],
    ids=["minimal", "TreeQSM"],
)
def test_cylinder_tables(saved, text):
    fuzz(saved(text), read_any_tree)


@pytest.mark.parametrize(
    "text",
    [
        'Pines\nsite;age;H (cm);D13;crown length, m\n"A";13;568;6,15;3,9\nB;21;1165;NA;5,8\n',
        "# age  H (m) DBH (cm)\n  13   5.68  6.15\n  21  11.65    NA\n",
    ],
    ids=["delimited", "lined up"],
)
def test_measurements(saved, text):
    fuzz(saved(text), lambda path: read_measurements(path, where={"age": {"min": 1}}))


@pytest.mark.slow
@pytest.mark.parametrize("name", ["MetaFile.txt", "Tree.txt", "Firmament.txt", "fnbuds.fun"])
def test_parameter_folders(tmp_path, name):
    export_parameters("pine-2018", tmp_path)
    fuzz(tmp_path / name, lambda path: import_parameters(path.parent))


@pytest.mark.parametrize(
    "text",
    [
        '"","p1","p2","loss"\n"1",0.25,0.55,3\n"2",0.3,0.6,2\n',
        "name,lower,value\np1,0,0.25\np2,0,0.55\n",
        "p1 = 0.25\np2 = 0.55\n",
        '{"names": ["p1", "p2"], "solution": [[0.25, 0.55]], "best": {"p1": [0.2]}}',
    ],
    ids=["wide", "long", "lines", "JSON"],
)
def test_fitted_values(saved, text):
    fuzz(saved(text), import_parameters)
