"""The example experiments and their data, which come with the package."""

import shutil
from pathlib import Path

from calibrate.atomic import replacing
from calibrate.errors import InputError

_PACKAGE = Path(__file__).parent.parent


def copy_examples(folder: Path) -> list[Path]:
    # A wheel carries them inside the package; a checkout has them beside it.
    home = _PACKAGE / "examples" if (_PACKAGE / "examples").is_dir() else _PACKAGE.parent
    copies = {
        Path(folder, source.relative_to(home)): source
        for part in ("experiments", "data")
        for source in sorted((home / part).rglob("*"))
        if source.is_file() and "__pycache__" not in source.parts
    }
    for copy, source in copies.items():
        if copy.exists() and copy.read_bytes() != source.read_bytes():
            raise InputError(f"{copy}: exists and differs from the example; choose another folder")
    for copy, source in copies.items():
        with replacing(copy) as unfinished:
            shutil.copyfile(source, unfinished)
    return list(copies)
