"""Every evaluation of a run, in one SQLite file."""

import errno
import json
import math
import sqlite3
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from calibrate.errors import InputError
from calibrate.experiment.run_folder import journal, schema
from calibrate.loss.score import ABANDONED, FAILED, OK, Score

_ARRAYS = ("residuals", "target_losses", "simulated", "sites")
_ROW = f"number, parameters, loss, terms, status, message, failure, {', '.join(_ARRAYS)}"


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
    """Opened only for reading, a file of an earlier format is migrated in a temporary copy."""

    def __init__(self, path: Path, *, writable: bool = False) -> None:
        self._path, self.writable = path, writable
        with self._translated():
            is_there = writable or path.exists()  # A run may stop before its first evaluation.
            self._connection = journal.connect(path) if is_there else journal.temporary()
            version = self._connection.execute("PRAGMA user_version").fetchone()[0]
            if version > schema.VERSION:
                raise InputError(
                    f"{path}: has schema version {version}; upgrade calibrate to read it"
                )
            if writable:
                journal.choose_journal(self._connection, path.parent)
            elif version < schema.VERSION:
                with closing(self._connection) as original:
                    self._connection = journal.temporary()
                    original.backup(self._connection)
            if version < schema.VERSION:
                schema.bring_up_to_date(self._connection, version)
        self.takes_records = writable or version < schema.VERSION

    def close(self) -> None:
        with closing(self._connection), self._translated():
            if self.writable:
                self._connection.finish_writing()

    def label(self, labels: Mapping[str, Sequence[tuple[int, str]]]) -> None:
        """Say what each entry of the arrays is of, or check that they are what is expected."""
        rows = [
            (array, place, *label)
            for array in sorted(labels)
            for place, label in enumerate(labels[array])
        ]
        if not (stored := self._read("SELECT * FROM labels ORDER BY array, place")):
            if self.takes_records:
                self._write("INSERT INTO labels VALUES (?, ?, ?, ?)", rows)
        elif stored != rows:
            raise InputError(
                f"{self._path}: holds the scores of other targets than its folder's experiment; "
                "restore the folder from a copy"
            )

    def open_search(self, key: Key, parameters: Sequence[str], terms: Sequence[str]) -> int:
        self._write(
            "INSERT OR IGNORE INTO searches VALUES (NULL, ?, ?, ?, ?, ?, ?, ?, 0, 0, 0, NULL)",
            [(*key, json.dumps(parameters), json.dumps(terms))],
        )
        return self._id(key)

    def add(self, search: int, rows: Iterable[tuple[Evaluation, float]]) -> None:
        """Store evaluations, each with the seconds that it took."""
        self._write(
            f"INSERT INTO evaluations (search, seconds, {_ROW}) VALUES ({', '.join('?' * 13)})",
            [(search, seconds, *_row(evaluation)) for evaluation, seconds in rows],
        )

    def add_arrays(self, key: Key, number: int, score: Score) -> None:
        self._write(
            f"UPDATE evaluations SET ({', '.join(_ARRAYS)}) = (?, ?, ?, ?) "
            "WHERE search = ? AND number = ?",
            [(*_blobs(score), self._id(key), number)],
        )

    def mark_stopped(self, key: Key, *, has_ended: bool) -> None:
        """If it `has_ended` by itself, no larger budget would lengthen the search."""
        self._write(
            "UPDATE searches SET ended = ?, followed = ? WHERE id = ?",
            [(has_ended, self.count(key), self._id(key))],
        )

    def mark_converged(self, key: Key, has_converged: bool) -> None:
        self._write(
            "UPDATE searches SET converged = ? WHERE id = ?", [(has_converged, self._id(key))]
        )

    def has_converged(self, key: Key) -> bool:
        return bool(self._read("SELECT 1 FROM searches WHERE id = ? AND converged", self._id(key)))

    def save_emulator_error(self, key: Key, error: float) -> None:
        self._write("UPDATE searches SET emulator_error = ? WHERE id = ?", [(error, self._id(key))])

    def emulator_error(self, key: Key) -> float:
        """Infinite if the waves were too few to check their emulator."""
        query = "SELECT emulator_error FROM searches WHERE id = ? AND emulator_error NOT NULL"
        return min([row[0] for row in self._read(query, self._id(key))], default=math.inf)

    def of_unknown_convergence(self) -> set[Key]:
        query = f"SELECT {', '.join(Key._fields)} FROM searches WHERE converged IS NULL"
        return {Key(*row) for row in self._read(query)}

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
            "UPDATE searches SET ended = 0, followed = 0, converged = 0 "
            "WHERE id NOT IN (SELECT search FROM evaluations)",
            [()],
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
        query = "SELECT followed FROM searches WHERE id = ? AND (ended OR followed >= ?)"
        return any(self.count(key) >= row[0] for row in self._read(query, self._id(key), budget))

    def statuses(self, key: Key) -> dict[str, int]:
        query = "SELECT status, count(*) FROM evaluations WHERE search = ? GROUP BY status"
        return dict(self._read(query, self._id(key)))

    def kinds_of_failure(self) -> dict[str, int]:
        """How often each occurred. Earlier formats did not record the kind."""
        query = "SELECT failure, count(*) FROM evaluations WHERE failure != '' GROUP BY 1"
        return dict(self._read(query + " ORDER BY 2 DESC, 1"))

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
        return self.evaluations(key, number, number + 1)[0]

    def evaluations(self, key: Key, first: int = 0, stop: int = 2**62) -> list[Evaluation]:
        search = self._id(key)
        query = f"SELECT {_ROW} FROM evaluations WHERE search = ? AND number >= ? AND number < ?"
        return list(map(_evaluation, self._read(query + " ORDER BY number", search, first, stop)))

    def losses(self, key: Key) -> list[tuple[int, float]]:
        """The number and loss of each evaluation that was scored to the end."""
        query = "SELECT number, loss FROM evaluations WHERE search = ? AND status NOT IN (?, ?)"
        return self._read(query + " ORDER BY number", self._id(key), ABANDONED, FAILED)

    def best(self, key: Key) -> Evaluation | None:
        """The first evaluation with the lowest loss, of a living tree if there was any."""
        rows = self._read(
            f"SELECT {_ROW} FROM evaluations WHERE search = ? AND status NOT IN (?, ?) "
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
            raise OSError(errno.EIO, f"{error}{advice * self.writable}", str(self._path)) from None
        except sqlite3.DatabaseError as error:
            raise InputError(
                f"{self._path}: is damaged ({error}); restore it from a copy"
            ) from None


def _blobs(score: Score) -> list[bytes | None]:
    arrays = (getattr(score, name) for name in _ARRAYS)
    return [None if each is None else each.astype("<f8").tobytes() for each in arrays]


def _row(evaluation: Evaluation) -> tuple[Any, ...]:
    number, values, score = evaluation
    loss = None if score.status == FAILED else score.loss
    texts = score.status, score.message, score.failure
    return number, json.dumps(values), loss, json.dumps(score.terms), *texts, *_blobs(score)


def _evaluation(row: Sequence[Any]) -> Evaluation:
    number, values, loss, terms, status, message, failure, *arrays = row
    score = Score(
        math.inf if loss is None else loss,
        tuple(json.loads(terms)),
        status,
        message,
        failure,
        *(None if blob is None else np.frombuffer(blob, "<f8").copy() for blob in arrays),
    )
    return Evaluation(number, json.loads(values), score)
