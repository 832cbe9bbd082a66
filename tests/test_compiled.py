import numba
import pytest

from calibrate.compiled import kernel


@pytest.fixture
def fresh_kernel(tmp_path, monkeypatch):
    """The same kernel as each new process would get it, cached in a folder of the test's."""
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))

    def define():
        def double(x):
            return 2 * x

        return kernel(double)

    return define


@pytest.mark.parametrize("suffix", ["nbi", "nbc"])
@pytest.mark.parametrize("kept", [0, 0.5])
def test_a_damaged_cache_is_rebuilt(fresh_kernel, tmp_path, suffix, kept):
    assert fresh_kernel()(2) == 4
    (path,) = tmp_path.rglob(f"*.{suffix}")
    path.write_bytes(path.read_bytes()[: int(kept * path.stat().st_size)])
    for hits in (0, 1):
        double = fresh_kernel()
        assert double(2) == 4 and len(double.stats.cache_hits) == hits
