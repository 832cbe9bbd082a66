import os
import subprocess
import sys
from pathlib import Path

import pytest
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=30, database=None)
settings.load_profile("seeded")
# Spares each small run with a plugin the second that a worker process takes to start.
os.environ["CALIBRATE_SINGLE_PROCESS"] = "1"


@pytest.fixture(scope="session")
def shared_data():
    """Other people's scans, tables and reference runs, which the repository cannot hold."""
    folder = Path(__file__).parents[2] / "shared" / "data"
    if not folder.is_dir():
        pytest.skip("the reference data is not in ../shared/data")
    return folder


@pytest.fixture(scope="session")
def command():
    """Run `calibrate` as a user does, and check its exit code and that it shows no traceback."""

    def run(*arguments, code=0, **options):
        result = subprocess.run(
            [sys.executable, "-m", "calibrate", *map(str, arguments)],
            capture_output=True,
            text=True,
            encoding="utf-8",
            **options,
        )
        assert "Traceback" not in result.stderr, result.stderr
        assert result.returncode == code, result.stderr
        return result

    return run


@pytest.fixture
def forget_registrations():
    """Keep the rules and models that a test registers from the tests after it."""
    from calibrate.models import registry
    from calibrate.models.lignum.rules.baskets import RULES

    before = [(table, dict(table)) for table in (RULES, registry.REGISTRATIONS, registry._models)]
    yield
    for table, content in before:
        table.clear()
        table.update(content)
