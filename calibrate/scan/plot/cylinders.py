"""Segmenting the trees of a plot, each with the pipeline for single trees."""

from collections.abc import Callable, Iterator
from typing import Any, TypeVar

from calibrate.arrays import Floats
from calibrate.progress import progress_bar
from calibrate.scan.allometry import ShootAllometry
from calibrate.scan.pipeline import Segmentation, segment_points
from calibrate.scan.plot import doubts
from calibrate.scan.plot.member import Member
from calibrate.scan.workers import Failure, Workers
from calibrate.tree.measurements import dbh_cm

Result = TypeVar("Result")

_SOURCE = "tree"


def segment_member(
    member: Member, points: Floats, needles: str, allometry: ShootAllometry
) -> Segmentation:
    source = f"{_SOURCE} {member.number}"
    base_z_m = float(member.foot[2]) if member.is_on_ground else None
    result = segment_points(
        points, needles=needles, allometry=allometry, source=source, base_z_m=base_z_m
    )
    signs = member.doubts + doubts.of_thickness(dbh_cm(result.tree), member.stem_radius_m)
    result.quality["warnings"][:0] = [doubt.sentence for doubt in signs]
    result.quality["doubts"][:0] = [doubt.as_record() for doubt in signs]
    return result


def for_each_member(
    workers: Workers, members: list[Member], work: Callable[..., Result], *arguments: Any
) -> Iterator[tuple[Member, Result | Failure]]:
    """Run `work(member, *arguments)` with a progress bar, the largest trees first."""
    members = sorted(members, key=lambda member: -member.points)
    tasks = [(f"{_SOURCE} {member.number}", work, member, *arguments) for member in members]
    with progress_bar("Segmenting", len(tasks)) as bar:
        for place, outcome, _ in workers.run(tasks):
            bar.advance()
            yield members[place], outcome
