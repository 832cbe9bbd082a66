"""How much each parameter moves the logarithm of the loss over its whole bounds, by SALib."""

from typing import Any

import numpy as np
import pandas as pd

from calibrate.analysis.diagnostics.probing import Probe
from calibrate.analysis.ranking.intervals import CONFIDENCE
from calibrate.arrays import Floats
from calibrate.errors import InputError, unknown_name, warn
from calibrate.experiment.run_folder.attempts import JITTER

MORRIS, SOBOL = "morris", "sobol"
DEFAULT_SAMPLES = {MORRIS: 20, SOBOL: 256}
# An extra factor that only jitters the others. In a chaotic model even that has an effect.
NOISE = "(jitter)"
_SAMPLE_LIMITS = (4, 16_384)
_LEVELS = 4
_RESAMPLES = 500


def check_design(method: str, samples: int | None) -> int:
    """The number of Morris trajectories, or of Sobol base points, which is a power of two."""
    if method not in DEFAULT_SAMPLES:
        raise InputError(unknown_name("method", method, DEFAULT_SAMPLES))
    count, (fewest, most) = DEFAULT_SAMPLES[method] if samples is None else samples, _SAMPLE_LIMITS
    if not fewest <= count <= most:
        raise InputError(f"samples is {count}, but must be from {fewest} to {most}")
    if method == SOBOL and count <= DEFAULT_SAMPLES[SOBOL] // 2:
        warn(
            f"{count} base points are too few to trust Sobol's indices or their intervals; give "
            f"--samples {DEFAULT_SAMPLES[SOBOL]} or more, or use morris"
        )
    return 1 << (count - 1).bit_length() if method == SOBOL else count


class Design:
    """The points to evaluate, and the indices that their losses give."""

    def __init__(self, probe: Probe, method: str, samples: int) -> None:
        self._method, self._seed = method, probe.seed(method) + 1  # SALib takes 0 for no seed.
        self._names = [*probe.space.names, NOISE]
        count = len(self._names)
        self._problem: dict[str, Any] = {
            "num_vars": count,
            "names": self._names,
            "bounds": [[0.0, 1.0]] * count,
        }
        if method == MORRIS:
            from SALib.sample import morris

            self._factors = morris.sample(self._problem, samples, _LEVELS, seed=self._seed)
        else:
            from SALib.sample import sobol

            self._factors = sobol.sample(
                self._problem, samples, calc_second_order=False, seed=self._seed
            )
        direction = np.random.default_rng(self._seed).choice([-2.0, 2.0], count - 1)
        self.points = self._factors[:, :-1] + JITTER * direction * (self._factors[:, -1:] - 0.5)

    def indices(self, losses: Floats, floor: float) -> pd.DataFrame:
        """`effect` is Morris's mu* or Sobol's total index, with its bootstrap interval.

        A tree that dies keeps its finite loss, and a failed evaluation takes the worst of those.
        Losses below `floor` are equally good, and their logarithms would swamp the rest.
        """
        finite = np.isfinite(losses)
        worst = losses[finite].max() if finite.any() else 1.0
        outputs = np.log(np.maximum(np.where(finite, losses, worst), max(floor, 1e-300)))
        columns = self._morris(outputs) if self._method == MORRIS else self._sobol(outputs)
        table = pd.DataFrame({"parameter": self._names} | columns)
        return table.sort_values("effect", ascending=False, kind="stable", ignore_index=True)

    def _morris(self, outputs: Floats) -> dict[str, Floats]:
        from SALib.analyze import morris

        found = morris.analyze(
            self._problem,
            self._factors,
            outputs,
            num_resamples=_RESAMPLES,
            conf_level=CONFIDENCE,
            num_levels=_LEVELS,
            seed=self._seed,
        )
        effect = _with_interval(found["mu_star"], found["mu_star_conf"], "effect", "")
        return effect | {"sigma": np.asarray(found["sigma"])}

    def _sobol(self, outputs: Floats) -> dict[str, Floats]:
        from SALib.analyze import sobol

        if np.ptp(outputs) == 0:  # There is no variance to share out.
            found = dict.fromkeys(("ST", "ST_conf", "S1", "S1_conf"), np.zeros(len(self._names)))
        else:
            found = sobol.analyze(
                self._problem,
                outputs,
                calc_second_order=False,
                num_resamples=_RESAMPLES,
                conf_level=CONFIDENCE,
                seed=self._seed,
            )
        total = _with_interval(found["ST"], found["ST_conf"], "effect", "")
        return total | _with_interval(found["S1"], found["S1_conf"], "first_order", "first_order_")


def _with_interval(estimate: Floats, half: Floats, name: str, prefix: str) -> dict[str, Floats]:
    estimate, half = np.asarray(estimate, dtype=float), np.asarray(half, dtype=float)
    low = np.clip(estimate - half, np.minimum(estimate, 0), None)
    return {name: estimate, f"{prefix}low": low, f"{prefix}high": estimate + half}
