"""The tutorials' files and commands work as they are printed, on a tiny budget."""

import re
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest
from typer.testing import CliRunner

from calibrate.cli import app

DOCS = Path(__file__).parents[1] / "docs"
BLOCK = re.compile(r"(?:Save this as `([^`]+)`[^`]*)?```(\w+)\n(.*?)```", re.DOTALL)
SMALLER = {
    r"evaluations = \d+": "evaluations = 4",
    r"replicates = \d+": "replicates = 1",
    r"max = 20": "max = 10",
}
QUICKER = {"run": ["--jobs", "1"], "predict": ["--jobs", "1", "--draws", "10"]}

pytestmark = pytest.mark.filterwarnings("ignore::calibrate.InputWarning")


@pytest.fixture
def follow(tmp_path, monkeypatch):
    """Do what a text says, in an empty folder. Returns what its commands printed."""
    monkeypatch.chdir(tmp_path)

    def follow(text):
        printed = ""
        for name, language, content in BLOCK.findall(text):
            if name:
                for large, small in SMALLER.items():
                    content = re.sub(large, small, content)
                Path(name).write_text(content, encoding="utf-8")
            for line in content.splitlines() if language == "sh" else ():
                program, *words = shlex.split(line, comments=True)
                if program == "cd":
                    monkeypatch.chdir(*words)
                    continue
                if program == "python":  # It makes scans and their experiment.
                    subprocess.run([sys.executable, *words, "--trees", "1"], check=True)
                    with Path(words[-1], "crowns.toml").open("a", encoding="utf-8") as experiment:
                        experiment.write("[search]\nevaluations = 8\nreplicates = 1\nseeds = 1\n")
                    continue
                assert program == "calibrate"
                result = CliRunner().invoke(
                    app, [*words, *QUICKER.get(words[0], [])], catch_exceptions=False
                )
                assert result.exit_code == 0, result.output
                printed += result.stdout
        return printed

    return follow


def felled_trees():
    text = (DOCS / "tutorial-felled-trees.md").read_text(encoding="utf-8")
    return text.split("## Your own spreadsheet")


@pytest.mark.slow
def test_from_felled_trees_to_a_prediction(follow):
    assert "had not converged" in " ".join(follow(felled_trees()[0]).split())
    assert "What the data taught" in Path("runs/first/report.html").read_text(encoding="utf-8")
    now, later = pd.read_csv("predicted.csv")["height_m"]
    assert now == pytest.approx(5.2, rel=0.1) and later > now


def test_a_spreadsheet_is_understood_as_printed(follow, shared_data):
    shutil.copy(shared_data / "tables" / "vanninen2005_raw.csv", ".")
    text = felled_trees()[1]
    assert follow(text).split() == BLOCK.findall(text)[-1][2].split()


@pytest.mark.slow
def test_from_a_scan_to_a_report(follow, shared_data):
    shutil.copy(shared_data / "clouds" / "treels_pine.laz", "pine.laz")
    printed = " ".join(follow((DOCS / "tutorial-scan.md").read_text(encoding="utf-8")).split())
    assert "the scans are corrected for what scanning did" in printed
    assert Path("trees/pine.png").exists() and Path("runs/crowns/figures/crown.png").exists()
