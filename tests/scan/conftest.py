import numpy as np
import pytest

import calibrate


@pytest.fixture(scope="session")
def pine():
    """A simulated Scots pine of 2.5 m."""
    return calibrate.simulate(rules="lignum+budview", years=7).tree


@pytest.fixture(scope="session")
def pine_scan(pine):
    return calibrate.scan_tree(pine, step_deg=0.15)


@pytest.fixture(scope="session")
def forked():
    """A bare tree of 3 m: a stem with one long limb, which has a twig."""
    axis = np.array([[0, 0, 1], [0, 0, 1], [0.6, 0, 0.8], [0.6, 0, 0.8], [0, 1, 0]])
    return calibrate.Tree.from_columns(
        parent=[-1, 0, 0, 2, 2],
        order=[1, 1, 2, 2, 3],
        start=[[0, 0, 0], [0, 0, 1.5], [0, 0, 1.5], [0.3, 0, 1.9], [0.3, 0, 1.9]],
        axis=axis,
        length_m=[1.5, 1.5, 0.5, 0.7, 0.4],
        radius_m=[0.06, 0.04, 0.025, 0.018, 0.008],
    )


@pytest.fixture(scope="session")
def forked_scan(forked):
    return calibrate.scan_tree(forked, step_deg=0.15)
