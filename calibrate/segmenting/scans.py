"""Segmenting scans of single trees into a folder."""

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from calibrate.errors import warn
from calibrate.formats.clouds.open3d_library import load_open3d
from calibrate.scan.pipeline import Segmentation, segment_file
from calibrate.scan.workers import WORKER_BYTES, Failure, Workers, attempt
from calibrate.segmenting.files import check_folder, check_free, named, save_tree
from calibrate.segmenting.settings import Settings

_BYTES_PER_FILE_BYTE = 25  # of memory, for a compressed scan


def segment_into(
    scan: Path, out: Path, name: str, settings: Settings, overwrite: bool
) -> tuple[Segmentation, dict[str, Any]]:
    if not overwrite:
        check_free(scan, out, name)
    result = segment_file(scan, **settings._asdict())
    return result, save_tree(result, scan, out, name, settings, title=scan.name)


def segment_each(
    scans: Sequence[Path], out: Path, settings: Settings, jobs: int | None, overwrite: bool
) -> list[dict[str, Any]]:
    """Segment scans in parallel. Each gives a record, which may hold an `error`."""
    check_folder(out)
    scans, names = zip(*named(scans), strict=True)
    tasks = [
        (str(scan), _record, scan, out, name, settings, overwrite)
        for scan, name in zip(scans, names, strict=True)
    ]
    records = {}
    outcomes = [(0, *attempt(*tasks[0]))] if len(tasks) == 1 else _in_parallel(tasks, scans, jobs)
    for place, outcome, messages in outcomes:
        if isinstance(outcome, Failure):
            scan = str(scans[place].resolve())
            outcome = {"name": names[place], "scan": scan, "error": outcome.message}
        records[place] = outcome
        for message in messages:
            warn(message)
    return [records[place] for place in range(len(tasks))]


def _record(
    scan: Path, out: Path, name: str, settings: Settings, overwrite: bool
) -> dict[str, Any]:
    return segment_into(scan, out, name, settings, overwrite)[1]


def _in_parallel(
    tasks: Sequence[tuple[Any, ...]], scans: Sequence[Path], jobs: int | None
) -> Iterator[tuple[int, Any, list[str]]]:
    from calibrate.progress import progress_bar

    largest = max((scan.stat().st_size for scan in scans if scan.is_file()), default=0)
    bytes_each = WORKER_BYTES + _BYTES_PER_FILE_BYTE * largest
    with Workers(jobs, bytes_each, len(tasks)) as workers:
        load_open3d()  # If it is missing, say so once.
        with progress_bar("Segmenting", len(tasks)) as bar:
            for place, outcome, messages in workers.run(tasks):
                bar.advance(note=scans[place].name)
                yield place, outcome, messages
