import numba
import numpy as np

from calibrate.kernels import lanes


@numba.njit
def apply_all(table, lookup):
    results = np.empty((4, table.shape[1]), np.float32)
    for first in range(0, table.shape[1], lanes.WIDTH):
        x, y = lanes.load(table, 0, first), lanes.load(table, 1, first)
        lanes.store(results, 0, first, lanes.decay(x))
        lanes.store(results, 1, first, lanes.sqrt(lanes.absolute(2 - x * y)) / (1 + y))
        lanes.store(results, 2, first, lanes.where((x > 9) & (y <= 0.5), lanes.floor(x), -1.0))
        lanes.store(results, 3, first, lanes.gather(lookup, lanes.to_whole(x) + 1))
    return results


def test_lanes_agree_with_numpy():
    random = np.random.default_rng(0)
    table = (random.random((2, 1600)) * [[30], [1]]).astype(np.float32)
    lookup = random.random(32).astype(np.float32)
    decayed, arithmetic, chosen, gathered = apply_all(table, lookup)
    x, y = table
    np.testing.assert_allclose(decayed, np.exp(-x.astype(float)), rtol=4e-7)
    np.testing.assert_array_equal(arithmetic, np.sqrt(abs(2 - x * y)) / (1 + y))
    np.testing.assert_array_equal(chosen, np.where((x > 9) & (y <= 0.5), np.floor(x), -1))
    np.testing.assert_array_equal(gathered, lookup[x.astype(int) + 1])
