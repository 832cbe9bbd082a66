from dataclasses import replace

import numpy as np
import pytest

from calibrate import InputError
from calibrate.scan.allometry import ShootAllometry, add_needles, repola_mass_kg


def test_needles_reach_back_from_each_tip(forked):
    tree = add_needles(forked, ShootAllometry(0.01, 10.0, foliated_length_m=0.8))
    np.testing.assert_allclose(tree.needle_mass_kg, [0, 0.008, 0.001, 0.007, 0.004])
    np.testing.assert_allclose(tree.needle_area_m2, 10 * tree.needle_mass_kg)


def test_a_stub_below_the_crown_gets_none(pine):
    lowest = np.flatnonzero(pine.order == 2)[0]
    on_limb = np.arange(len(pine)) == lowest
    for i in range(lowest + 1, len(pine)):
        on_limb[i] = on_limb[pine.parent[i]]
    assert add_needles(pine).needle_mass_kg[on_limb].any()
    stunted = replace(pine, length_m=np.where(on_limb, 0.001, pine.length_m))
    assert not add_needles(stunted).needle_mass_kg[on_limb].any()


def test_scaling_to_repola(forked):
    # 3 m and 12 cm: s = 17, and ln m = -6.303 + 10.6967 - 2.982 + 0.1135.
    assert repola_mass_kg(forked) == pytest.approx(np.exp(1.5252), rel=1e-4)
    tree = add_needles(forked, ShootAllometry(scale_to_repola=True))
    assert tree.needle_mass_kg.sum() == pytest.approx(repola_mass_kg(forked))


@pytest.mark.parametrize("value", [0, -1, np.nan, np.inf, "0.02"])
def test_an_impossible_allometry_is_refused(value):
    with pytest.raises(InputError, match="mass_kg_per_m"):
        ShootAllometry(mass_kg_per_m=value)
