"""The one place where functions are compiled and cached on disk."""

import hashlib
import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.core import event
from numba.core.caching import FunctionCache

Function = TypeVar("Function", bound=Callable[..., Any])

# With NUMBA_DISABLE_JIT=1, kernels run as plain Python, where a debugger can step through them.
IS_COMPILING = not numba.config.DISABLE_JIT

_PACKAGE_PARENT = Path(__file__).parents[2]
_OWN_IMPORT = re.compile(rb"^from (calibrate[\w.]*) import (\w*)", re.MULTILINE)


class _MendingCache(FunctionCache):
    """A cache only saves time, so a damaged one is rebuilt and a full disk is done without."""

    def load_overload(self, signature: Any, context: Any) -> Any:
        try:
            return super().load_overload(signature, context)
        except Exception:  # Unpickling a damaged file can raise almost anything.
            with suppress(OSError):
                self.flush()
            return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        with suppress(Exception):
            super().save_overload(signature, compiled)


def kernel(function: Function) -> Function:
    """Compile a function on first use and keep the result on disk.

    There is no fast-math: the models are chaotic, so a reordered sum on another processor
    would grow another tree.
    """
    if not IS_COMPILING:  # Compiled code does not warn of a division by zero either.
        return np.errstate(all="ignore")(function)
    # numba judges a cache by the function's own file alone, and names it by `__qualname__`.
    # With the imported sources in that name, an edited callee or constant cannot go unnoticed.
    function.__qualname__ += f"_{_source_digest(function.__module__)}"
    compiled = numba.njit(function, nogil=True, error_model="numpy")
    with suppress(RuntimeError):  # No cache folder is writable.
        compiled._cache = _MendingCache(function)
    return cast(Function, compiled)


def inlined(function: Function) -> Function:
    """Compile a small function that only kernels call, and merge it into them."""
    return cast(Function, numba.njit(function, forceinline=True, error_model="numpy"))


def record_type(fields: list[Any], *, align: bool = False) -> np.dtype[Any]:
    """The type of a table's rows, whose fields a kernel reads as attributes, compiled or not."""
    plain = np.dtype(fields, align=align)
    return plain if IS_COMPILING else np.dtype((np.record, plain))


class _CompilingListener(event.Listener):
    def __init__(self, tell: Callable[[bool], None]) -> None:
        self._tell, self._depth = tell, 0

    def on_start(self, _: Any) -> None:
        self._depth += 1
        if self._depth == 1:
            self._tell(True)

    def on_end(self, _: Any) -> None:
        self._depth -= 1
        if self._depth == 0:
            self._tell(False)


@contextmanager
def telling_of_compiling(tell: Callable[[bool], None]) -> Iterator[None]:
    """Call `tell(True)` when a kernel begins to compile or load, and `tell(False)` afterwards."""
    with event.install_listener("numba:compiler_lock", _CompilingListener(tell)):
        yield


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
