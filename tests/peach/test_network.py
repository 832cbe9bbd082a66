import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from calibrate.models.peach import light
from calibrate.models.peach.network import Network, solve


def fluxes(network, concentration):
    """Along each segment, positive towards the tips."""
    return (concentration[network.parent[1:]] - concentration[1:]) / network.resistance[1:]


@pytest.mark.parametrize(
    ("fruits", "collar", "expected", "left_fruit"),
    [
        ([2, 4], 0.1630, [-0.1692, -0.0846, -0.7378, -0.0846, -0.7378], 0.6532),
        ([2], 0.3539, [-0.3067, +0.2062, -0.5783, -0.5129, -0.5129], 0.7844),
        ([], 0.6787, [-0.4590, -0.2295, -0.2295, -0.2295, -0.2295], 0),
    ],
)
def test_flux_cases_of_figure_6(fruits, collar, expected, left_fruit):
    demand, leaves = np.zeros((6, 2)), np.zeros((6, 1))
    demand[0, 0] = demand[fruits, 1] = leaves[[3, 5]] = 1
    parent = np.array([-1, 0, 1, 2, 1, 4])
    network = Network(parent, np.full(6, 0.1), demand, np.array([0.8, 0.1]), leaves, leaves)
    concentration = np.zeros(6)
    uptake, _ = solve(network, concentration)
    found = [concentration[0], *fluxes(network, concentration), uptake[2, 1]]
    assert found == pytest.approx([collar, *expected, left_fruit], abs=6e-5)


def random_network(random, count):
    def sparse(columns):
        shape = (count, columns)
        return 10 ** random.uniform(-4, 1, shape) * (random.random(shape) < random.random())

    demand = sparse(3)
    demand[0, 0] += 1e-4
    return Network(
        parent=np.array([-1, *(random.integers(max(0, j - 5), j) for j in range(1, count))]),
        resistance=10 ** random.uniform(-4, 1, count),
        demand=demand,
        half_saturation=10 ** random.uniform(-3, 1, 3),
        strength=random.random((count, 2)),
        conductance=sparse(2),
    )


@given(st.integers(0, 2**32), st.integers(2, 400))
def test_every_node_balances_from_any_first_guess(seed, count):
    random = np.random.default_rng(seed)
    network, level = random_network(random, count), random.random(count)
    uptake, export = solve(network, level)
    column = level[:, None]
    np.testing.assert_allclose(uptake, network.demand * column / (column + network.half_saturation))
    np.testing.assert_allclose(export, network.conductance * (network.strength - column).clip(0))
    inflow = np.append(0, fluxes(network, level))
    outflow = np.bincount(network.parent[1:], inflow[1:], count)
    np.testing.assert_allclose(inflow - outflow, uptake.sum(1) - export.sum(1), atol=1e-8)


def test_without_resistance_the_tree_is_one_pool():
    network = random_network(np.random.default_rng(1), 50)._replace(resistance=np.zeros(50))
    level = np.zeros(50)
    uptake, export = solve(network, level)
    assert np.ptp(level) == 0 < level[0]
    assert uptake.sum() == pytest.approx(export.sum())


def test_resistance_favours_the_sink_beside_the_leaf():
    def far_over_near(resistance):
        leaf = np.array([[0.0], [1.0]])
        pair = Network(
            np.array([-1, 0]), np.full(2, resistance), np.ones((2, 1)), np.array([0.2]), leaf, leaf
        )
        uptake, _ = solve(pair, np.zeros(2))
        return uptake[0, 0] / uptake[1, 0]

    assert 1 > far_over_near(0.01) > far_over_near(0.1) > far_over_near(1.0)


def test_nothing_flows_without_a_sink():
    network = random_network(np.random.default_rng(1), 50)._replace(demand=np.zeros((50, 3)))
    assert not solve(network, np.zeros(50))[1].any()


def test_light_matches_a_comparison_of_every_pair_of_leaves():
    random = np.random.default_rng(3)
    centre_m, area_m2 = random.normal(0, 0.3, (300, 3)), random.uniform(0, 0.01, 300)
    expected = np.zeros(300)
    for frame in light.FRAMES:
        np.testing.assert_allclose(frame @ frame.T, np.eye(3), atol=1e-12)
        seen = centre_m @ frame.T
        cell = np.round(seen[:, :2] / 0.15)
        shades = (cell[:, None] == cell).all(axis=2) & (seen[:, 2] < seen[:, 2, None])
        expected += np.exp(-0.5 * (shades @ area_m2 + area_m2 / 2) / 0.15**2) / 5
    np.testing.assert_allclose(light.transmission(centre_m, area_m2), expected)
    top, bottom = light.transmission(np.array([[0, 0, 2.0], [0, 0, 1.0]]), np.full(2, 0.01))
    assert top > bottom
