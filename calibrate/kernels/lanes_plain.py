"""Lanes as small NumPy arrays, for stepping through kernels with NUMBA_DISABLE_JIT=1."""

from typing import Any

import numpy as np

from calibrate.kernels.lanes_compiled import WIDTH


class _Lanes(np.ndarray):
    """As in a kernel, a plain number takes the lanes' precision, and `+=` makes a new value."""

    def __array_ufunc__(self, ufunc: Any, method: str, *inputs: Any, **kwargs: Any) -> Any:
        with np.errstate(all="ignore"):
            return ufunc(*(np.asarray(each, self.dtype) for each in inputs)).view(_Lanes)


sqrt, floor, absolute = np.sqrt, np.floor, np.absolute


def to_whole(value: _Lanes) -> _Lanes:
    with np.errstate(invalid="ignore"):
        return np.asarray(value).astype(np.int32).view(_Lanes)


def bits_as_real(value: _Lanes) -> _Lanes:
    return np.asarray(value).view(np.float32).view(_Lanes)


def any_lane(mask: _Lanes) -> bool:
    return bool(np.asarray(mask).any())


def repeat(number: float) -> _Lanes:
    return np.full(WIDTH, number, np.float32).view(_Lanes)


def where(mask: _Lanes, chosen: Any, otherwise: Any) -> _Lanes:
    kind = (chosen if isinstance(chosen, _Lanes) else otherwise).dtype
    return np.where(mask, np.asarray(chosen, kind), np.asarray(otherwise, kind)).view(_Lanes)


def load(table: np.ndarray, row: int, first: int) -> _Lanes:
    return table[row, first : first + WIDTH].copy().view(_Lanes)


def store(table: np.ndarray, row: int, first: int, value: _Lanes) -> None:
    table[row, first : first + WIDTH] = value


def gather(array: np.ndarray, index: _Lanes) -> _Lanes:
    return array.ravel()[np.asarray(index)].view(_Lanes)
