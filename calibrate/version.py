"""Which code produced a result."""

import hashlib
import platform
from functools import cache
from importlib import metadata
from pathlib import Path

__version__ = metadata.version("tree-calibrate")
_LIBRARIES = ("numpy", "scipy", "numba", "pygad", "cma")


@cache
def package_version() -> str:
    """The release and a hash of the source, which tells two commits of one release apart."""
    digest = hashlib.sha256()
    root = Path(__file__).parent
    for name in sorted(path.relative_to(root).as_posix() for path in root.rglob("*.py")):
        if not name.startswith("examples/"):
            digest.update((root / name).read_bytes().replace(b"\r\n", b"\n"))
    return f"{__version__}+{digest.hexdigest()[:8]}"


def versions() -> dict[str, str]:
    return {
        "calibrate": package_version(),
        "python": platform.python_version(),
        "system": f"{platform.system()} {platform.machine()}",
    } | {name: metadata.version(name) for name in _LIBRARIES}
