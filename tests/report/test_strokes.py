import numpy as np
import pytest

from calibrate.report.strokes import paint_strokes


def test_a_stroke_inks_its_own_area_and_may_leave_the_picture():
    picture = np.full((100, 120, 3), 255, np.uint8)
    ends_px = np.array([[20.0, 10, 80, 90], [-50, -50, -20, 500]])
    paint_strokes(picture, ends_px, np.array([4.0, 3]), np.zeros((2, 3)))
    assert (1 - picture[..., 0] / 255).sum() == pytest.approx(8 * 101, rel=0.01)
    assert picture[50, 50].tolist() == [0, 0, 0]
