"""Sixteen numbers at a time, for kernels.

A loop that looks up a grid is one that the compiler will not vectorise by itself. A kernel
written with lanes is vector code, and still reads like the scalar formula. Plain numbers mix in
and are repeated in every lane. Only exactly rounded operations are used, so all processors give
the same bits.
"""

from typing import Any

from calibrate.kernels import lanes_compiled, lanes_plain
from calibrate.kernels.compiling import IS_COMPILING, inlined

Lanes = Any
WIDTH = lanes_compiled.WIDTH

_form: Any = lanes_compiled if IS_COMPILING else lanes_plain
load, store, gather, repeat = _form.load, _form.store, _form.gather, _form.repeat
sqrt, floor, absolute, to_whole = _form.sqrt, _form.floor, _form.absolute, _form.to_whole
where, any_lane, _bits_as_real = _form.where, _form.any_lane, _form.bits_as_real


@inlined
def minimum(left: Lanes, right: Lanes) -> Lanes:
    return where(left < right, left, right)


@inlined
def maximum(left: Lanes, right: Lanes) -> Lanes:
    return where(left > right, left, right)


@inlined
def decay(depth: Lanes) -> Lanes:
    """exp(-depth) for depth >= 0, to single precision."""
    depth = minimum(depth, 40.0)  # Beyond this, products would be slow subnormal numbers.
    halvings = floor(depth * 1.4426950409 + 0.5)
    # ln 2 in two parts, the first of which multiplies exactly (Cody and Waite 1980).
    x = halvings * 0.693359375 - depth - halvings * 2.12194440e-4
    series = 1 + x * (1 + x * (1 / 2 + x * (1 / 6 + x * (1 / 24 + x * (1 / 120 + x * (1 / 720))))))
    return series * _bits_as_real((127 - to_whole(halvings)) * 2**23)


@inlined
def padded(count: int) -> int:
    """The next multiple of the width."""
    return (count + WIDTH - 1) // WIDTH * WIDTH
