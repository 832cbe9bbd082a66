"""Disks without shared memory or locks, imitated by making those calls of the C library fail."""

import os
import shutil
import sqlite3
import subprocess
import sys
from contextlib import closing
from types import SimpleNamespace

import psutil
import pytest

import calibrate
from calibrate.experiment.run_folder import journal
from calibrate.experiment.run_folder.store import Store

FAILING_CALLS = r"""
#define _GNU_SOURCE
#include <errno.h>
#include <stdarg.h>
#include <sys/syscall.h>
#include <unistd.h>
#ifdef NO_SHARED_MEMORY
enum { SHARED = 1 };
void *mmap(void *at, size_t size, int access, int flags, int file, off_t offset) {
    if (file >= 0 && flags & SHARED && access & 2) { errno = ENODEV; return (void *)-1; }
    return (void *)syscall(SYS_mmap, at, size, access, flags, file, offset);
}
void *mmap64() __attribute__((alias("mmap")));
#else
enum { GET_LOCK = 5, SET_LOCK_AND_WAIT = 7 };
int fcntl(int file, int command, ...) {
    va_list rest;
    va_start(rest, command);
    if (command >= GET_LOCK && command <= SET_LOCK_AND_WAIT) { errno = ENOLCK; return -1; }
    return syscall(SYS_fcntl, file, command, va_arg(rest, void *));
}
int fcntl64() __attribute__((alias("fcntl")));
#endif
"""


@pytest.fixture
def disk_with(tmp_path):
    if sys.platform != "linux" or not shutil.which("gcc"):
        pytest.skip("needs Linux and a C compiler")

    def environment(fault):
        library = tmp_path / "failing.so"
        arguments = ["gcc", "-std=gnu11", "-w", "-shared", "-fPIC", f"-D{fault}", "-o", library]
        subprocess.run([*arguments, "-xc", "-"], input=FAILING_CALLS, text=True, check=True)
        return os.environ | {"LD_PRELOAD": str(library)}

    return environment


@pytest.mark.slow
def test_a_run_killed_elsewhere_goes_on_without_shared_memory(
    experiment, tmp_path, command, disk_with, stored
):
    options = {"jobs": 1, "progress": False, "report": False}
    calibrate.run(experiment({"evaluations": 20}), tmp_path / "local", **options)
    with closing(sqlite3.connect(tmp_path / "local/evaluations.sqlite")) as store:
        store.execute("PRAGMA journal_mode = WAL")
        with store:
            store.execute("UPDATE evaluations SET seconds = 1234")
        shutil.copytree(tmp_path / "local", tmp_path / "network")  # With its log, as a kill leaves.
    failing = disk_with("NO_SHARED_MEMORY")
    plain = "import sqlite3; sqlite3.connect('evaluations.sqlite').execute('PRAGMA user_version')"
    shutil.copytree(tmp_path / "network", tmp_path / "control")
    control = subprocess.run(
        [sys.executable, "-c", plain], env=failing, cwd=tmp_path / "control", capture_output=True
    )
    assert b"disk I/O error" in control.stderr

    path = experiment()
    command("run", path, "--out", tmp_path / "network", "--jobs", 1, "--no-report", env=failing)
    calibrate.run(path, tmp_path / "local", **options)
    assert stored(tmp_path / "network") == stored(tmp_path / "local")
    with closing(sqlite3.connect(tmp_path / "network/evaluations.sqlite")) as store:
        assert store.execute("SELECT max(seconds) FROM evaluations").fetchone() == (1234,)


def test_a_disk_without_locks_is_refused_with_advice(experiment, tmp_path, command, disk_with):
    arguments = ("run", experiment(), "--out", tmp_path / "run")
    error = command(*arguments, code=2, env=disk_with("NO_LOCKS")).stderr
    assert "cannot lock files" in error and "local disk" in error and error.count("\n") == 1
    assert not (tmp_path / "run").exists()


@pytest.mark.parametrize(
    ("system", "has_log"), [("ext4", True), ("nfs4", False), ("lustre", False)]
)
def test_a_network_disk_gets_no_log_and_loses_no_late_write(tmp_path, monkeypatch, system, has_log):
    disks = [("/", "xfs"), (str(tmp_path.resolve()), system)]
    found = [SimpleNamespace(mountpoint=place, fstype=kind) for place, kind in disks]
    monkeypatch.setattr(psutil, "disk_partitions", lambda all: found)
    monkeypatch.setattr(journal, "_SLOW_COMMIT_INTERVAL_S", 1e12)
    with closing(Store(tmp_path / "store", writable=True)) as store:
        store.save_weights("mine", {"LH": 1.0})
        assert (tmp_path / "store-wal").exists() == has_log
        with closing(Store(tmp_path / "store")) as reader:
            assert bool(reader.saved_weights()) == has_log
    with closing(Store(tmp_path / "store")) as reader:
        assert reader.saved_weights() == {"mine": {"LH": 1.0}}
    assert [path.name for path in tmp_path.iterdir()] == ["store"]
