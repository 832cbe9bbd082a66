import joblib
import pytest

from calibrate.workers import machine

GIB = 2**30


@pytest.fixture
def groups(tmp_path, monkeypatch):
    """A host of 64 cores, outside any batch job, whose control groups the test writes."""
    monkeypatch.setattr(joblib, "cpu_count", lambda: 64)
    monkeypatch.setattr(machine, "_GROUPS", tmp_path)
    monkeypatch.setattr(machine, "_OWN_GROUPS", tmp_path / "own")
    for name in (*machine._CORE_VARIABLES, "SLURM_MEM_PER_NODE", "SLURM_MEM_PER_CPU"):
        monkeypatch.delenv(name, raising=False)

    def write(files):
        for name, text in files.items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(f"{text}\n")

    return write


@pytest.mark.parametrize(
    "files",
    [
        {
            "own": "0::/job/step",
            "job/cpu.max": "250000 100000",
            "job/memory.max": GIB // 2,
            "job/memory.stat": f"anon {GIB // 4}\nfile {GIB // 4}",
            "job/step/cpu.max": "max 100000",
            "job/step/memory.max": "max",
            "job/step/memory.stat": "anon 1",
        },
        {
            "own": "4:memory:/seen/from/the/host\n2:cpu,cpuacct:/job\n0::/",
            "cpu,cpuacct/cpu.cfs_quota_us": -1,
            "cpu,cpuacct/cpu.cfs_period_us": 100000,
            "cpu,cpuacct/job/cpu.cfs_quota_us": 300000,
            "cpu,cpuacct/job/cpu.cfs_period_us": 100000,
            "memory/memory.limit_in_bytes": GIB // 2,
            "memory/memory.stat": f"total_rss {GIB // 4}",
        },
    ],
)
def test_a_containers_limits_size_the_pool(groups, files):
    groups(files)
    assert (machine.usable_cores(), machine.free_memory_bytes()) == (3, GIB // 4)
    assert [machine.workers_that_fit(size) for size in (1, GIB // 8, GIB)] == [3, 2, 1]


def test_a_batch_jobs_grant_counts_where_nothing_enforces_it(groups, monkeypatch):
    assert machine.usable_cores() == 64
    monkeypatch.setenv("SLURM_CPUS_ON_NODE", "4")
    monkeypatch.setenv("SLURM_MEM_PER_CPU", "256")
    assert machine.usable_cores() == 4 and machine.free_memory_bytes() < GIB
