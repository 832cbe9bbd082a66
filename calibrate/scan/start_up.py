"""Loading no more than a scan needs. Only for a process that is ours alone, as a command's is.

Half of one tree's time would otherwise go to parts of libraries that it never uses.
"""

import atexit
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from importlib import import_module
from typing import Any

# laspy loads these if it finds them, to fetch remote files and to convert coordinates.
_LASPY_EXTRAS = ("requests", "pyproj")


def travel_light() -> None:
    with _hidden(_LASPY_EXTRAS):
        import_module("laspy")
    _leave_out_tools()


def load_pipeline() -> None:
    """What a worker can do before its first tree arrives."""
    _leave_out_tools()
    import_module("calibrate.formats.clouds.open3d_library").load_open3d()
    import_module("calibrate.scan.pipeline")


def _leave_out_tools() -> None:
    import_module("calibrate.formats.clouds.open3d_library").leave_out_web_viewer()
    _load_kernels_without_compiler()
    with _hidden(("scipy.linalg",)):  # Cached kernels name this module, which looks for BLAS.
        import_module("numba.np.arraymath")


def skip_tearing_down() -> None:
    """After a success, end without taking the libraries apart object by object."""

    def end() -> None:
        with suppress(OSError):
            sys.stdout.flush()
            sys.stderr.flush()
            os._exit(0)

    atexit.register(end)


def _load_kernels_without_compiler() -> None:
    """numba sets up its whole compiler to load a cached kernel, which needs only its runtime.

    It still sets the compiler up by itself when a kernel has to be compiled.
    """
    from numba.core.caching import Cache
    from numba.core.runtime import rtsys

    def load_overload(cache: Any, signature: Any, context: Any) -> Any:
        rtsys.initialize(context)
        return cache._load_overload(signature, context)

    Cache.load_overload = load_overload


@contextmanager
def _hidden(packages: tuple[str, ...]) -> Iterator[None]:
    unloaded = [name for name in packages if name not in sys.modules]
    sys.modules.update(dict.fromkeys(unloaded))  # type: ignore[arg-type]
    try:
        yield
    finally:
        for name in unloaded:
            del sys.modules[name]
