"""Turning scans into trees, and trees into virtual scans."""

import json
import warnings
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import asdict, fields
from pathlib import Path
from typing import Any

import numpy as np

from calibrate.arrays import Floats
from calibrate.atomic import write_text
from calibrate.errors import InputError, InputWarning, unknown_name, warn
from calibrate.formats.clouds import check_writable, write_simulated_cloud
from calibrate.formats.clouds.open3d_library import load_open3d
from calibrate.formats.trees import read_tree, write_tree
from calibrate.formats.units import LENGTH, per_base_unit
from calibrate.progress import progress_bar
from calibrate.scan.allometry import ShootAllometry
from calibrate.scan.pipeline import Segmentation, check_needles, segment_file, segment_points
from calibrate.scan.scanner import ScanSettings, virtual_scan
from calibrate.tree.measurements import measure
from calibrate.tree.table import Tree

_OUTPUT_SUFFIXES = (".csv", ".png", ".json")
# Memory for one scan: the libraries, and so many bytes for each byte of a compressed file.
_WORKER_BYTES = 2**30
_BYTES_PER_FILE_BYTE = 25


def segment(
    scan: str | Path | Floats,
    *,
    out: str | Path | None = None,
    units: str | None = None,
    needles: str = "auto",
    allometry: Mapping[str, Any] | None = None,
    overwrite: bool = False,
) -> Segmentation:
    """Turn a laser scan of one tree into cylinders. The result has `tree` and `quality`.

    Parameters
    ----------
    scan : a LAS, LAZ, PLY, PCD, E57, PTX, PTS or text file, or an (n, 3) array; z points up
    out : a folder for `NAME.csv`, `NAME.png` and `NAME.json`; only for a file
    units : of the scan's coordinates; by default what the file states, or else metres
    needles : "auto" tells a tree in needle from a bare one; "yes" and "no" decide for it
    allometry : any of `mass_kg_per_m`, `area_m2_per_kg` and `scale_to_repola`
    overwrite : allow replacing the results of another scan of the same name
    """
    shoots = _shoot_allometry(allometry)
    if not isinstance(scan, str | Path):
        points = np.asarray(scan, dtype=float) / per_base_unit(units or "m", LENGTH, "scan")
        if points.ndim != 2 or points.shape[1] != 3:
            raise InputError(f"scan: has shape {points.shape}; give one row of x, y, z per point")
        if out is not None:
            raise InputError("scan: an array has no name to save under; use write_tree")
        points = points[np.isfinite(points).all(axis=1)]
        return segment_points(points, needles=needles, allometry=shoots)
    path = Path(scan)
    if out is not None and not overwrite:
        _check_free(path, Path(out), path.stem)
    result = segment_file(path, units=units, needles=needles, allometry=shoots)
    if out is not None:
        _save(result, path, Path(out), path.stem, _settings(units, needles, shoots))
    return result


def segment_each(
    scans: Sequence[Path],
    out: Path,
    *,
    units: str | None = None,
    needles: str = "auto",
    allometry: Mapping[str, Any] | None = None,
    jobs: int | None = None,
    overwrite: bool = False,
) -> list[dict[str, Any]]:
    """Segment scans in parallel into a folder. Each gives a record, which may hold an `error`."""
    shoots = _shoot_allometry(allometry)
    per_base_unit(units or "m", LENGTH, "--units")
    check_needles(needles)
    if out.exists() and not out.is_dir():
        raise InputError(f"{out}: is not a folder; name a folder for the results")
    scans = list({scan.resolve(): scan for scan in scans}.values())
    names = _distinct_names(scans)
    tasks = [
        (scan, out, name, units, needles, shoots, overwrite)
        for scan, name in zip(scans, names, strict=True)
    ]
    records = {}
    with progress_bar("Segmenting", len(tasks), show=len(tasks) > 1) as bar:
        for record, messages in _run(tasks, jobs):
            records[record["name"]] = record
            for message in messages:
                warn(message)
            bar.advance(note=record["name"])
    return [records[name] for name in names]


def scan_tree(
    tree: Tree | str | Path,
    *,
    out: str | Path | None = None,
    positions: int = ScanSettings.positions,
    distance_m: float = ScanSettings.distance_m,
    step_deg: float = ScanSettings.step_deg,
    noise_m: float = ScanSettings.noise_m,
    needles: bool = True,
    ground: bool = False,
    seed: int = ScanSettings.seed,
) -> Floats:
    """Scan a tree with a virtual terrestrial scanner, and return the (n, 3) simulated points.

    Parameters
    ----------
    tree : a Tree, or a file in any tree format
    out : a .laz, .las, .ply, .xyz, .txt or .csv file, which is labelled as simulated
    positions : scanners, evenly spaced round the stem
    distance_m : their mean distance from it; they stand from 25% nearer to 25% farther
    step_deg : angle between neighbouring rays
    noise_m : standard deviation of the range
    needles : False scans the bare wood
    ground : add level ground round the stem
    """
    settings = ScanSettings(positions, distance_m, step_deg, noise_m, needles, ground, seed)
    if out is not None:
        check_writable(Path(out))
    points = virtual_scan(tree if isinstance(tree, Tree) else read_tree(Path(tree)), settings)
    if out is not None:
        write_simulated_cloud(points, Path(out))
    return points


def _shoot_allometry(values: Mapping[str, Any] | None) -> ShootAllometry:
    known = [field.name for field in fields(ShootAllometry)]
    for name in values or {}:
        if name not in known:
            raise InputError(unknown_name("allometry setting", name, known))
    return ShootAllometry(**(values or {}))


def _settings(units: str | None, needles: str, allometry: ShootAllometry) -> dict[str, Any]:
    return {"units": units, "needles": needles, **asdict(allometry)}


def _distinct_names(scans: Sequence[Path]) -> list[str]:
    """File names without their suffix; where two are alike, with their folder or suffix added."""
    names = [scan.stem for scan in scans]
    for longer in (
        lambda scan, _: f"{scan.stem}_{scan.suffix[1:]}",
        lambda scan, _: f"{scan.resolve().parent.name}_{scan.stem}",
        lambda scan, index: f"{scan.stem}_{index + 1}",
    ):
        counts = Counter(name.casefold() for name in names)
        names = [
            name if counts[name.casefold()] == 1 else longer(scan, index)
            for index, (scan, name) in enumerate(zip(scans, names, strict=True))
        ]
    return names


def _check_free(scan: Path, out: Path, name: str) -> None:
    """Results may replace only those of the same file."""
    taken = [path for suffix in _OUTPUT_SUFFIXES if (path := out / f"{name}{suffix}").exists()]
    try:
        owner = json.loads((out / f"{name}.json").read_text(encoding="utf-8"))["scan"]
    except (OSError, ValueError, LookupError, TypeError):
        owner = None
    if taken and owner != str(scan.resolve()):
        raise InputError(
            f"{taken[0]}: exists and was not made from {scan}; choose another --out, "
            "or give --overwrite"
        )


def _save(
    result: Segmentation, scan: Path, out: Path, name: str, settings: dict[str, Any]
) -> dict[str, Any]:
    from calibrate.report.scan_figure import save_scan_figure

    table = out / f"{name}.csv"
    if table.resolve() == scan.resolve():
        raise InputError(f"{scan}: its tree would replace it; choose another --out")
    record = {
        "name": name,
        "scan": str(scan.resolve()),
        "settings": settings,
        "measurements": measure(result.tree),
        "quality": result.quality,
    }
    # The record comes first, so that a run stopped half way can be repeated.
    write_text(out / f"{name}.json", json.dumps(record, indent=2) + "\n")
    write_tree(result.tree, table)
    save_scan_figure(result, out / f"{name}.png", scan.name)
    return record


def _segment_one(
    scan: Path,
    out: Path,
    name: str,
    units: str | None,
    needles: str,
    allometry: ShootAllometry,
    overwrite: bool,
) -> tuple[dict[str, Any], list[str]]:
    """Return failure and warnings as values, so that they reach the user from a worker."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", InputWarning)
        failed = {"name": name, "scan": str(scan.resolve())}
        try:
            if not overwrite:
                _check_free(scan, out, name)
            result = segment_file(scan, units=units, needles=needles, allometry=allometry)
            record = _save(result, scan, out, name, _settings(units, needles, allometry))
        except InputError as error:
            record = failed | {"error": str(error)}
        except OSError as error:
            record = failed | {"error": f"{error.filename or scan}: {error.strerror or error}"}
        except Exception as error:  # Not even a fault of ours may cost the other scans.
            record = failed | {"error": f"{scan}: could not be segmented ({error!r})"}
    return record, [str(w.message) for w in caught if issubclass(w.category, InputWarning)]


def _run(
    tasks: Sequence[tuple[Any, ...]], jobs: int | None
) -> Iterator[tuple[dict[str, Any], list[str]]]:
    if len(tasks) == 1 or jobs == 1:
        return (_segment_one(*task) for task in tasks)
    import joblib
    import psutil

    load_open3d()  # If it is missing, say so once.
    if jobs is None:
        largest = max((task[0].stat().st_size for task in tasks if task[0].is_file()), default=0)
        room = psutil.virtual_memory().available // (_WORKER_BYTES + _BYTES_PER_FILE_BYTE * largest)
        jobs = max(1, min(joblib.cpu_count(), room))
    parallel = joblib.Parallel(min(jobs, len(tasks)), return_as="generator_unordered")
    return parallel(joblib.delayed(_segment_one)(*task) for task in tasks)
