"""The one place where functions are compiled and cached on disk."""

import hashlib
import re
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import numba

Function = TypeVar("Function", bound=Callable[..., Any])

_PACKAGE_PARENT = Path(__file__).parent.parent
_OWN_IMPORT = re.compile(rb"^from (calibrate[\w.]*) import (\w*)", re.MULTILINE)


def kernel(function: Function) -> Function:
    """Compile a function on first use and keep the result on disk.

    There is no fast-math: the models are chaotic, so a reordered sum on another processor
    would grow another tree.
    """
    # numba judges a cache by the function's own file alone, and names it by `__qualname__`.
    # With the imported sources in that name, an edited callee or constant cannot go unnoticed.
    function.__qualname__ += f"_{_source_digest(function.__module__)}"
    try:
        compiled = numba.njit(function, cache=True, nogil=True, error_model="numpy")
    except RuntimeError:  # No cache folder is writable.
        compiled = numba.njit(function, nogil=True, error_model="numpy")
    return cast(Function, compiled)


def inlined(function: Function) -> Function:
    """Compile a small function that only kernels call, and merge it into them."""
    return cast(Function, numba.njit(function, forceinline=True, error_model="numpy"))


@cache
def _source_digest(module: str) -> str:
    """Hash a module's source and that of all it imports from this package."""
    sources: dict[str, bytes] = {}
    waiting = [module]
    while waiting:
        name = waiting.pop()
        path = _PACKAGE_PARENT.joinpath(*name.split(".")).with_suffix(".py")
        if name not in sources and path.is_file():
            sources[name] = path.read_bytes()
            for package, member in _OWN_IMPORT.findall(sources[name]):
                waiting += [package.decode(), f"{package.decode()}.{member.decode()}"]
    return hashlib.sha256(b"".join(sources[name] for name in sorted(sources))).hexdigest()[:10]
