"""How much of this machine is ours: a batch job or a container gets less than the host has."""

import math
import os
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import joblib
import psutil

# SLURM, PBS, LSF and Grid Engine. They say what was granted also where nothing enforces it.
_CORE_VARIABLES = ("SLURM_CPUS_ON_NODE", "NCPUS", "PBS_NUM_PPN", "LSB_DJOB_NUMPROC", "NSLOTS")
_OWN_GROUPS = Path("/proc/self/cgroup")
_GROUPS = Path("/sys/fs/cgroup")
_MIB = 2**20


def workers_that_fit(bytes_each: int) -> int:
    """One worker for each of our cores, or as many as our memory holds, but at least one."""
    return max(1, min(usable_cores(), free_memory_bytes() // bytes_each))


def usable_cores() -> int:
    granted = [_whole_number(name) for name in _CORE_VARIABLES]
    return min(filter(None, [joblib.cpu_count(), *granted, *_core_quotas()]))


def free_memory_bytes() -> int:
    room = [psutil.virtual_memory().available, *_room_in_groups()]
    by_core_mib = _whole_number("SLURM_MEM_PER_CPU") * _whole_number("SLURM_CPUS_ON_NODE")
    if granted_mib := _whole_number("SLURM_MEM_PER_NODE") or by_core_mib:
        room.append(granted_mib * _MIB - psutil.Process().memory_info().rss)
    return max(min(room), 0)


def _whole_number(variable: str) -> int:
    text = os.environ.get(variable, "")
    return int(text) if text.isdecimal() else 0


def _control_groups(controller: str) -> Iterator[Path]:
    """Linux's control groups of this process, versions 1 and 2, with all the groups above them."""
    with suppress(OSError):
        for line in _OWN_GROUPS.read_text().splitlines():
            _, controllers, name = line.split(":", 2)
            if not controllers or controller in controllers.split(","):
                own = Path(name.lstrip("/"))
                yield from (_GROUPS / controllers / group for group in (own, *own.parents))


def _core_quotas() -> Iterator[int]:
    for group in _control_groups("cpu"):
        for names in (["cpu.max"], ["cpu.cfs_quota_us", "cpu.cfs_period_us"]):
            with suppress(OSError, ValueError):  # No such file, or the word "max".
                quota, period = map(int, " ".join((group / n).read_text() for n in names).split())
                if quota > 0:
                    yield math.ceil(quota / period)


def _room_in_groups() -> Iterator[int]:
    """Each limit, less what programs hold. Cached files count as free, since they give way."""
    for group in _control_groups("memory"):
        for limit, held in (("memory.max", "anon"), ("memory.limit_in_bytes", "total_rss")):
            with suppress(OSError, ValueError):
                use = dict(map(str.split, (group / "memory.stat").read_text().splitlines()))
                yield int((group / limit).read_text()) - int(use.get(held, 0))
