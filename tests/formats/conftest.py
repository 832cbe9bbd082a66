import numpy as np
import pytest

from calibrate import Tree


@pytest.fixture(scope="session")
def random_tree():
    """Make a simulated tree whose segments start at their parents' tips."""

    def make(count=60, seed=0, origin=(0, 0, 0), needles=True):
        random = np.random.default_rng(seed)
        parent, order, tips = [-1], [1], [0]
        for row in range(1, count):
            if random.random() < 0.7:
                place = random.integers(len(tips)) if row > 5 else 0
                mother, tips[place] = tips[place], row
                order.append(order[mother])
            else:
                mother = int(random.integers(row))
                tips.append(row)
                order.append(order[mother] + 1)
            parent.append(mother)
        order = np.array(order)
        axis = random.normal(size=(count, 3)) + np.outer(np.where(order == 1, 20, 0.5), (0, 0, 1))
        axis /= np.linalg.norm(axis, axis=1, keepdims=True)
        length = random.uniform(0.2, 0.5, count) / order
        start = np.tile(np.array(origin, float), (count, 1))
        for row in range(1, count):
            start[row] = start[parent[row]] + axis[parent[row]] * length[parent[row]]
        mass = random.uniform(0, 0.01, count) * (order > 1) if needles else np.full(count, np.nan)
        return Tree.from_columns(
            parent=parent,
            order=order,
            start=start,
            axis=axis,
            length_m=length,
            radius_m=random.uniform(0.04, 0.05, count) / 4.0 ** (order - 1),
            needle_mass_kg=mass,
            needle_area_m2=mass * random.uniform(10, 16, count),
            age=random.integers(1, 9, count) if needles else np.nan,
        )

    return make


@pytest.fixture(scope="session")
def assert_same_tree():
    """Compare trees whatever their row order. Radii tell the rows of a random tree apart."""

    def check(found, expected, columns=("order", "start", "end", "length_m", "radius_m")):
        assert len(found) == len(expected)
        mine, theirs = np.argsort(found.radius_m), np.argsort(expected.radius_m)
        same_row = np.append(theirs[np.argsort(mine)], -1)
        np.testing.assert_array_equal(same_row[found.parent[mine]], expected.parent[theirs])
        for name in columns:
            np.testing.assert_allclose(
                getattr(found, name)[mine],
                getattr(expected, name)[theirs],
                rtol=0,
                atol=1e-8,
                err_msg=name,
            )

    return check


@pytest.fixture
def saved(tmp_path):
    """Save text or bytes, and return the path."""

    def save(content, name="file.csv"):
        path = tmp_path / name
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    return save
