"""Every public function is documented in full, and its examples run."""

import doctest
import inspect
import re
import tempfile
from pathlib import Path

import pytest

import calibrate
from calibrate.models import registry
from calibrate.models.lignum.rules.baskets import RULES

NAMES = [name for name in calibrate.__all__ if name != "__version__"]
FUNCTIONS = [name for name in NAMES if inspect.isfunction(getattr(calibrate, name))]


@pytest.fixture
def no_traces(tmp_path, monkeypatch):
    """Examples write to temporary folders, and register models and rules."""
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    before = [(table, dict(table)) for table in (registry.REGISTRATIONS, registry._models, RULES)]
    yield
    for table, entries in before:
        table.clear()
        table.update(entries)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::calibrate.InputWarning")
@pytest.mark.parametrize("name", [*FUNCTIONS, "Tree"])
def test_the_examples_run(name, no_traces):
    runner = doctest.DocTestRunner()
    for test in doctest.DocTestFinder().find(getattr(calibrate, name), globs={}):
        runner.run(test)
    assert runner.tries and not runner.failures


@pytest.mark.parametrize("name", FUNCTIONS)
def test_arguments_and_results_are_described(name):
    function = getattr(calibrate, name)
    sections = re.split(r"(?m)^(\w+)\n-{3,}\n", inspect.getdoc(function))[1:]
    texts = dict(zip(sections[::2], sections[1::2], strict=True))
    headings = " ".join(re.findall(r"(?m)^\S.*", texts.get("Parameters", "")))
    assert set(re.findall(r"\w+", headings)) == set(inspect.signature(function).parameters)
    assert texts["Returns"].strip()


def test_the_reference_lists_every_name():
    page = (Path(__file__).parents[1] / "docs" / "api.md").read_text(encoding="utf-8")
    assert sorted(re.findall(r"::: calibrate\.(\w+)", page)) == sorted(NAMES)


def test_a_tree_shows_its_shape_and_measurements_in_a_notebook():
    tree = calibrate.simulate(years=3).tree
    shown = tree._repr_html_()
    assert len(re.findall(r"M[\d.]+ [\d.]+L", shown)) == len(tree)
    assert "<th>height (m)</th><td>1.012</td>" in shown


def test_results_show_their_verdict_in_a_notebook_and_text_stays_text(tmp_path):
    (tmp_path / "a&b.csv").write_text("age,height_m,remark\n4,1.3,x\n")
    experiment = tmp_path / "small.toml"
    experiment.write_text('rules = "ebh"\ntargets.file = "a&b.csv"\nsearch.evaluations = 5')
    results = calibrate.run(experiment, tmp_path / "run", jobs=1, progress=False, report=False)
    for shown in (repr(results), results._repr_html_()):
        assert "Only ebh was fitted" in shown and "loss" in shown
    assert "a&amp;b.csv" in results._repr_html_()
