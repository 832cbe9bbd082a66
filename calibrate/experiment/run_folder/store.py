"""Every evaluation of a run, in one SQLite file."""

import errno
import json
import math
import sqlite3
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import closing, contextmanager
from itertools import count
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from calibrate.arrays import Floats
from calibrate.errors import InputError
from calibrate.experiment.execution.evaluation import Outcome
from calibrate.experiment.run_folder import journal
from calibrate.loss.scorer import ABANDONED, FAILED, OK, Score

SCHEMA_VERSION = 2

_SCHEMA = f"""
BEGIN;
CREATE TABLE searches (
    id INTEGER PRIMARY KEY,
    purpose TEXT NOT NULL, rules TEXT NOT NULL, weights TEXT NOT NULL,
    replicate INTEGER NOT NULL, detail TEXT NOT NULL,
    parameter_names TEXT NOT NULL, term_names TEXT NOT NULL,
    ended INTEGER NOT NULL DEFAULT 0,
    UNIQUE (purpose, rules, weights, replicate, detail)
);
CREATE TABLE evaluations (
    search INTEGER NOT NULL REFERENCES searches, number INTEGER NOT NULL,
    loss REAL, status TEXT NOT NULL, seconds REAL NOT NULL,
    parameters TEXT NOT NULL, terms TEXT NOT NULL, message TEXT NOT NULL, residuals BLOB,
    target_losses BLOB, simulated BLOB, sites BLOB,
    PRIMARY KEY (search, number)
) WITHOUT ROWID;
CREATE TABLE weights (name TEXT PRIMARY KEY, terms TEXT NOT NULL);
PRAGMA user_version = {SCHEMA_VERSION};
COMMIT;
"""
_FROM_VERSION_1 = """
BEGIN;
ALTER TABLE evaluations ADD COLUMN target_losses BLOB;
ALTER TABLE evaluations ADD COLUMN simulated BLOB;
ALTER TABLE evaluations ADD COLUMN sites BLOB;
PRAGMA user_version = 2;
COMMIT;
"""
_BATCH_ROWS = 200
_ROW_OF_VERSION_1 = "number, parameters, loss, terms, status, message, residuals"
_ROW = f"{_ROW_OF_VERSION_1}, target_losses, simulated, sites"


class Key(NamedTuple):
    """Names one sequence of evaluations: a search, or a sample drawn for some other purpose."""

    purpose: str
    rules: str
    weights: str = ""
    replicate: int = 0
    detail: str = ""


class Evaluation(NamedTuple):
    number: int
    values: list[float]
    score: Score


class Store:
    def __init__(self, path: Path, *, writable: bool = False) -> None:
        self._path, self._writable = path, writable
        with self._translated():
            self._connection = self._connect()
            version = self._connection.execute("PRAGMA user_version").fetchone()[0]
            if version > SCHEMA_VERSION:
                raise InputError(
                    f"{path}: has schema version {version}; upgrade calibrate to read it"
                )
            if version == 0 and not writable:  # Stopped before its first evaluation.
                self._connection.close()
                self._connection = journal.in_memory()
            if writable:
                journal.choose_journal(self._connection, path.parent)
            if version == 0:
                self._connection.executescript(_SCHEMA)
        self._is_version_1 = version == 1  # It is migrated only once there is something to add.

    @property
    def _row(self) -> str:
        return _ROW_OF_VERSION_1 if self._is_version_1 else _ROW

    def close(self) -> None:
        with closing(self._connection), self._translated():
            if self._writable:
                self._connection.finish_writing()

    def open_search(self, key: Key, parameters: Sequence[str], terms: Sequence[str]) -> int:
        self._write(
            "INSERT OR IGNORE INTO searches VALUES (NULL, ?, ?, ?, ?, ?, ?, ?, 0)",
            [(*key, json.dumps(parameters), json.dumps(terms))],
        )
        return self._id(key)

    def add(self, search: int, rows: Iterable[tuple[int, Sequence[float], Outcome]]) -> None:
        if self._is_version_1:
            with self._translated():
                self._connection.executescript(_FROM_VERSION_1)
            self._is_version_1 = False
        self._write(
            "INSERT INTO evaluations VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?)",
            [
                (
                    search,
                    number,
                    None if score.status == FAILED else score.loss,
                    score.status,
                    seconds,
                    json.dumps(values),
                    json.dumps(score.terms),
                    score.message,
                    *map(_blob, (score.residuals, score.target_losses, score.simulated)),
                    _blob(score.sites),
                )
                for number, values, (score, seconds) in rows
            ],
        )

    def mark_ended(self, search: int) -> None:
        """The search stopped by itself, so no larger budget would lengthen it."""
        self._write("UPDATE searches SET ended = 1 WHERE id = ?", [(search,)])

    def set_aside(self, search: int) -> None:
        """Keep a sequence's evaluations, but free its key."""
        self._write("UPDATE searches SET purpose = 'set aside ' || id WHERE id = ?", [(search,)])

    def forget_failed_searches(self) -> None:
        self._write(
            "DELETE FROM evaluations WHERE search NOT IN "
            "(SELECT search FROM evaluations WHERE status != ?)",
            [(FAILED,)],
        )
        self._write(
            "UPDATE searches SET ended = 0 WHERE id NOT IN (SELECT search FROM evaluations)", [()]
        )

    def save_weights(self, name: str, weights: Mapping[str, float]) -> None:
        self._write("INSERT OR IGNORE INTO weights VALUES (?, ?)", [(name, json.dumps(weights))])

    def saved_weights(self) -> dict[str, dict[str, float]]:
        return {name: json.loads(terms) for name, terms in self._read("SELECT * FROM weights")}

    def details(self, key: Key) -> list[str]:
        """The details of the sequences that differ from `key` in nothing else."""
        query = (
            "SELECT detail FROM searches WHERE (purpose, rules, weights, replicate) = (?, ?, ?, ?)"
        )
        return [detail for (detail,) in self._read(query, *key[:4])]

    def count(self, key: Key) -> int:
        return self._read("SELECT count(*) FROM evaluations WHERE search = ?", self._id(key))[0][0]

    def counts_by_rules(self) -> dict[str, int]:
        query = "SELECT rules, count(*) FROM evaluations JOIN searches ON search = id GROUP BY 1"
        return dict(self._read(query))

    def next_number(self, key: Key) -> int:
        query = "SELECT coalesce(max(number) + 1, 0) FROM evaluations WHERE search = ?"
        return self._read(query, self._id(key))[0][0]

    def gaps_before(self, key: Key, number: int) -> int:
        """How many earlier evaluations are missing, having been under way when a run stopped."""
        query = "SELECT count(*) FROM evaluations WHERE search = ? AND number < ?"
        return number - self._read(query, self._id(key), number)[0][0]

    def is_finished(self, key: Key, budget: int) -> bool:
        ended = self._read("SELECT 1 FROM searches WHERE id = ? AND ended", self._id(key))
        return bool(ended) or self.count(key) >= budget

    def statuses(self, key: Key) -> dict[str, int]:
        query = "SELECT status, count(*) FROM evaluations WHERE search = ? GROUP BY status"
        return dict(self._read(query, self._id(key)))

    def commonest_failure(self) -> str:
        query = "SELECT message FROM evaluations WHERE status = ? GROUP BY 1 ORDER BY count(*) DESC"
        return self._read(query, FAILED)[0][0]

    def example_of_failure(self, message: str) -> tuple[str, list[float]]:
        """The rules and values of an evaluation that failed with this message."""
        ((rules, values),) = self._read(
            "SELECT rules, parameters FROM evaluations JOIN searches ON search = id "
            "WHERE status = ? AND message = ? ORDER BY search, number LIMIT 1",
            *(FAILED, message),
        )
        return rules, json.loads(values)

    def evaluation(self, key: Key, number: int) -> Evaluation:
        return self.between(self._id(key), number, number + 1)[0]

    def between(self, search: int, first: int, stop: int) -> list[Evaluation]:
        query = (
            f"SELECT {self._row} FROM evaluations WHERE search = ? AND number >= ? AND number < ?"
        )
        return list(map(_evaluation, self._read(query + " ORDER BY number", search, first, stop)))

    def evaluations(self, key: Key) -> list[Evaluation]:
        return self.between(self._id(key), 0, 2**62)

    def in_batches(self, key: Key, start: int = 0) -> Iterator[Evaluation]:
        """The evaluations in order, up to the first gap, read only as far as they are used."""
        for first in count(start, _BATCH_ROWS):
            rows = self.between(self._id(key), first, first + _BATCH_ROWS)
            yield from (row for number, row in enumerate(rows, first) if row.number == number)
            if len(rows) < _BATCH_ROWS:
                return

    def losses(self, key: Key) -> list[tuple[int, float]]:
        """The number and loss of each evaluation that was scored to the end."""
        query = "SELECT number, loss FROM evaluations WHERE search = ? AND status NOT IN (?, ?)"
        return self._read(query + " ORDER BY number", self._id(key), ABANDONED, FAILED)

    def best(self, key: Key) -> Evaluation | None:
        """The first evaluation with the lowest loss, of a living tree if there was any."""
        rows = self._read(
            f"SELECT {self._row} FROM evaluations WHERE search = ? AND status NOT IN (?, ?) "
            "ORDER BY status != ?, loss, number LIMIT 1",
            *(self._id(key), ABANDONED, FAILED, OK),
        )
        return _evaluation(rows[0]) if rows else None

    def _id(self, key: Key) -> int:
        rows = self._read(
            "SELECT id FROM searches WHERE purpose = ? AND rules = ? AND weights = ? "
            "AND replicate = ? AND detail = ?",
            *key,
        )
        return rows[0][0] if rows else -1

    def _connect(self) -> journal.Connection:
        is_on_disk = self._writable or self._path.exists()
        return journal.connect(self._path) if is_on_disk else journal.in_memory()

    def _read(self, query: str, *values: Any) -> list[Any]:
        with self._translated():
            return self._connection.execute(query, values).fetchall()

    def _write(self, statement: str, rows: Sequence[Sequence[Any]]) -> None:
        with self._translated():
            self._connection.write(statement, rows)

    @contextmanager
    def _translated(self) -> Iterator[None]:
        try:
            yield
        except sqlite3.OperationalError as error:
            advice = "; what was stored is safe, so make room or mend the disk and run again"
            raise OSError(errno.EIO, f"{error}{advice * self._writable}", str(self._path)) from None
        except sqlite3.DatabaseError as error:
            raise InputError(
                f"{self._path}: is damaged ({error}); restore it from a copy"
            ) from None


def _blob(numbers: Floats | None) -> bytes | None:
    return None if numbers is None else numbers.astype("<f8").tobytes()


def _evaluation(row: Sequence[Any]) -> Evaluation:
    number, values, loss, terms, status, message, *arrays = row
    score = Score(
        math.inf if loss is None else loss,
        tuple(json.loads(terms)),
        status,
        message,
        *(None if blob is None else np.frombuffer(blob, "<f8").copy() for blob in arrays),
    )
    return Evaluation(number, json.loads(values), score)
