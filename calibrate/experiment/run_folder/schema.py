"""The tables of a run's database, and the steps that bring an older one up to date."""

import sqlite3

VERSION = 3

# `followed` is how many evaluations a search had been told of when it last came to a stop.
# `converged` is NULL in a search of an earlier format, until that has been replayed.
_LABELS = """
CREATE TABLE labels (
    array TEXT NOT NULL, place INTEGER NOT NULL, target INTEGER NOT NULL, quantity TEXT NOT NULL,
    PRIMARY KEY (array, place)
) WITHOUT ROWID;
"""
_NEW = f"""
CREATE TABLE searches (
    id INTEGER PRIMARY KEY,
    purpose TEXT NOT NULL, rules TEXT NOT NULL, weights TEXT NOT NULL,
    replicate INTEGER NOT NULL, detail TEXT NOT NULL,
    parameter_names TEXT NOT NULL, term_names TEXT NOT NULL,
    ended INTEGER NOT NULL DEFAULT 0, followed INTEGER NOT NULL DEFAULT 0, converged INTEGER,
    emulator_error REAL,
    UNIQUE (purpose, rules, weights, replicate, detail)
);
CREATE TABLE evaluations (
    search INTEGER NOT NULL REFERENCES searches, number INTEGER NOT NULL,
    loss REAL, status TEXT NOT NULL, seconds REAL NOT NULL,
    parameters TEXT NOT NULL, terms TEXT NOT NULL, message TEXT NOT NULL, residuals BLOB,
    target_losses BLOB, simulated BLOB, sites BLOB, failure TEXT NOT NULL DEFAULT '',
    PRIMARY KEY (search, number)
) WITHOUT ROWID;
CREATE TABLE weights (name TEXT PRIMARY KEY, terms TEXT NOT NULL);
{_LABELS}
"""
_STEP_FROM = {
    1: """
ALTER TABLE evaluations ADD COLUMN target_losses BLOB;
ALTER TABLE evaluations ADD COLUMN simulated BLOB;
ALTER TABLE evaluations ADD COLUMN sites BLOB;
""",
    2: f"""
ALTER TABLE evaluations ADD COLUMN failure TEXT NOT NULL DEFAULT '';
ALTER TABLE searches ADD COLUMN followed INTEGER NOT NULL DEFAULT 0;
ALTER TABLE searches ADD COLUMN converged INTEGER;
ALTER TABLE searches ADD COLUMN emulator_error REAL;
UPDATE searches SET followed = (SELECT count(*) FROM evaluations WHERE search = id);
{_LABELS}
""",
}


def bring_up_to_date(connection: sqlite3.Connection, version: int) -> None:
    """In one transaction. Version 0 is an empty file."""
    steps = [_STEP_FROM[each] for each in range(version, VERSION)] if version else [_NEW]
    connection.executescript(f"BEGIN; {''.join(steps)} PRAGMA user_version = {VERSION}; COMMIT;")
