"""Windows refuses to replace or delete a file that Excel has open. Here those calls are made to."""

import errno
import os
from pathlib import Path

import pandas as pd
import pytest

import calibrate
from calibrate import InputWarning, atomic
from calibrate.cli import main


@pytest.fixture
def open_in_excel(monkeypatch):
    paths = set()

    def guarded(call):
        def refuse(*arguments, **options):
            if Path(arguments[-1]) in paths:
                raise PermissionError(errno.EACCES, "Access is denied", str(arguments[0]))
            return call(*arguments, **options)

        return refuse

    monkeypatch.setattr(os, "replace", guarded(os.replace))
    monkeypatch.setattr(os, "unlink", guarded(os.unlink))
    monkeypatch.setattr(atomic, "_WAITS_S", (0,))
    return paths


@pytest.mark.slow
def test_open_tables_cost_neither_the_run_nor_its_report(experiment, tmp_path, open_in_excel):
    def run(evaluations, report=False):
        path = experiment({"evaluations": evaluations})
        return calibrate.run(path, out, jobs=1, progress=False, report=report).ranking

    out = tmp_path / "run"
    before = run(10)
    open_in_excel |= {out / "ranking.csv", *(out / "tables").iterdir()}
    with pytest.warns(InputWarning, match=r"\.csv is open in another program, such as Excel"):
        after = run(40, report=True)
    assert (out / "report.html").exists()
    for name, ranking in (("ranking.csv", before), ("ranking (newer).csv", after)):
        assert pd.read_csv(out / name)["loss"].tolist() == pytest.approx(ranking["loss"].tolist())
    open_in_excel.clear()
    run(40)
    assert pd.read_csv(out / "ranking.csv")["loss"][0] == pytest.approx(after["loss"][0])
    assert not (out / "ranking (newer).csv").exists()


def test_any_other_open_file_is_named_and_left_whole(tmp_path, open_in_excel):
    path = tmp_path / "tree.csv"
    path.write_text("old")
    open_in_excel.add(path)
    with pytest.raises(PermissionError, match=r"such as Excel.*close it.*tree\.csv"):
        atomic.write_text(path, "new")
    with pytest.warns(InputWarning, match="out of date"):
        atomic.remove_outdated(path)
    assert [each.read_text() for each in tmp_path.iterdir()] == ["old"]


def test_a_table_that_cannot_be_read_while_open_gets_advice(experiment, monkeypatch, capsys):
    path, open_file = experiment(), Path.open

    def refuse_tables(file, *arguments, **options):
        if file.suffix == ".csv":
            raise PermissionError(errno.EACCES, os.strerror(errno.EACCES), str(file))
        return open_file(file, *arguments, **options)

    monkeypatch.setattr(Path, "open", refuse_tables)
    monkeypatch.setattr("signal.signal", lambda *_: None)
    monkeypatch.setattr("sys.argv", ["calibrate", "run", str(path), "--check"])
    with pytest.raises(SystemExit, match="2"):
        main()
    assert "simulated.csv: Permission denied; if it is open in Excel" in capsys.readouterr().err
