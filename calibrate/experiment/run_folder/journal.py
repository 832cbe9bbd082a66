"""Opening SQLite in a way that the disk can bear, be it local or on a network."""

import errno
import sqlite3
import sys
import tempfile
import time
from collections.abc import Sequence
from contextlib import closing, suppress
from pathlib import Path
from typing import IO, Any

import psutil

from calibrate.atomic import PARTIAL_PREFIX
from calibrate.errors import InputError

_BUSY_TIMEOUT_S = 60
# Without a write-ahead log each commit waits for the disk, so they are made only this often.
_SLOW_COMMIT_INTERVAL_S = 2.0
_NETWORK_SYSTEMS = (
    *("nfs", "lustre", "gpfs", "beegfs", "panfs", "wekafs", "ceph", "afs"),
    *("cifs", "smb", "9p", "virtiofs", "vboxsf", "fuse."),
)
_NO_LOCKS = (errno.ENOLCK, errno.ENOSYS, errno.EOPNOTSUPP, errno.EINVAL)


class Connection(sqlite3.Connection):
    commit_interval_s = 0.0
    _committed_at = 0.0

    def write(self, statement: str, rows: Sequence[Sequence[Any]]) -> None:
        self.executemany(statement, rows)
        if time.monotonic() - self._committed_at >= self.commit_interval_s:
            self.commit()
            self._committed_at = time.monotonic()

    def finish_writing(self) -> None:
        """Commit, and go back to one file unless a reader or the disk objects."""
        self.commit()
        with suppress(sqlite3.Error):
            self.execute("PRAGMA busy_timeout = 0")
            self.execute("PRAGMA journal_mode = DELETE")


def temporary() -> Connection:
    """A database that vanishes when it is closed."""
    return sqlite3.connect("", factory=Connection)


def _opened(path: Path) -> Connection:
    # A search has a thread of its own, but that runs only while the others wait for it.
    return sqlite3.connect(
        path, timeout=_BUSY_TIMEOUT_S, factory=Connection, check_same_thread=False
    )


def connect(path: Path) -> Connection:
    connection = _opened(path)
    try:
        connection.execute("PRAGMA user_version")
    except sqlite3.OperationalError as error:
        connection.close()
        if not error.sqlite_errorname.startswith("SQLITE_IOERR_SHM"):
            raise
        # A killed run left a log. With the file to itself, SQLite needs no shared memory for it.
        with closing(sqlite3.connect(path, timeout=_BUSY_TIMEOUT_S)) as alone:
            alone.execute("PRAGMA locking_mode = EXCLUSIVE")
            alone.execute("PRAGMA journal_mode = DELETE")
        connection = _opened(path)
    return connection


def choose_journal(connection: Connection, folder: Path) -> None:
    """A write-ahead log is fastest, but its readers and its writer must share one memory."""
    if _is_on_network(folder) or not _bears_log(folder):
        connection.execute("PRAGMA journal_mode = DELETE")
        connection.commit_interval_s = _SLOW_COMMIT_INTERVAL_S
    else:
        connection.execute("PRAGMA journal_mode = WAL")
        connection.execute("PRAGMA synchronous = NORMAL")


def require_locks(folder: Path, existing: Path | None = None) -> None:
    """Refuse a disk that cannot lock. This tries an `existing` file, or else a temporary one."""
    nearest = next(each for each in (folder, *folder.absolute().parents) if each.is_dir())
    try:
        with existing.open("rb") if existing else tempfile.TemporaryFile(dir=nearest) as file:
            _lock(file)
    except OSError as error:  # Any other fault is named by whatever meets it next.
        if error.errno in _NO_LOCKS:
            raise InputError(
                f"{folder}: this disk cannot lock files ({error.strerror}), and a run needs that "
                "to keep its results whole. Work in a folder on a local disk, such as $TMPDIR, "
                "and copy it here afterwards; or ask your administrator to turn file locking on"
            ) from None


def _lock(file: IO[bytes]) -> None:
    """Take both kinds of lock: the run folder's and SQLite's."""
    if sys.platform != "win32":
        import fcntl

        for lock in (fcntl.flock, fcntl.lockf):
            lock(file, fcntl.LOCK_SH | fcntl.LOCK_NB)


def _is_on_network(folder: Path) -> bool:
    """There a log may work for the writer, yet mislead a reader on another machine."""
    place = folder.resolve()
    disks = [
        disk for disk in psutil.disk_partitions(all=True) if place.is_relative_to(disk.mountpoint)
    ]
    disk = max(reversed(disks), key=lambda disk: len(disk.mountpoint), default=None)
    is_windows_share = place.drive.startswith("\\\\")
    return is_windows_share or bool(disk and disk.fstype.lower().startswith(_NETWORK_SYSTEMS))


def _bears_log(folder: Path) -> bool:
    trial = folder / f"{PARTIAL_PREFIX}journal"
    try:
        with closing(sqlite3.connect(trial, timeout=0)) as connection:
            connection.execute("PRAGMA synchronous = OFF")
            (mode,) = connection.execute("PRAGMA journal_mode = WAL").fetchone()
            connection.execute("PRAGMA user_version = 1")
            return mode == "wal"
    except sqlite3.Error:
        return False
    finally:
        for file in folder.glob(f"{trial.name}*"):
            file.unlink()
