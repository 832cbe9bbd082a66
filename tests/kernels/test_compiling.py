import json
import os
import subprocess
import sys

import numba
import pytest

import calibrate
from calibrate.kernels.compiling import kernel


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


@pytest.mark.slow
def test_every_model_grows_the_same_tree_without_compiling():
    """As a debugger needs it. By its fourth year this pine has met both kinds of shading."""
    cases = [
        {"rules": rules, "years": 4, "values": {"pairwise_years": 2}}
        for rules in ("vigor+budview", "ebh+space+boost")
    ] + [{"model": "greenlab", "years": 5}, {"model": "peach", "years": 1}]
    script = (
        "import calibrate, inspect, json\n"
        "from calibrate.models.lignum.curves import interpolate_all\n"
        "assert inspect.isfunction(interpolate_all)\n"
        f"print(json.dumps([calibrate.measure(calibrate.simulate(**x).tree) for x in {cases}]))"
    )
    environment = os.environ | {"NUMBA_DISABLE_JIT": "1"}
    printed = subprocess.check_output([sys.executable, "-c", script], env=environment)
    for case, plain in zip(cases, json.loads(printed), strict=True):
        compiled = calibrate.measure(calibrate.simulate(**case).tree)
        for name in ("height_m", "segments", "volume_l", "needle_area_m2", "crown_radius_m"):
            assert plain[name] == pytest.approx(compiled[name], rel=1e-5)
