"""Lets MkDocs build pages that are written to be read as plain files in the repository.

The README and the guide for contributors become pages, and links that leave docs/ keep working.
"""

import re
from pathlib import Path

from mkdocs.exceptions import PluginError
from mkdocs.structure.files import File

ROOT = Path(__file__).resolve().parents[1]
PAGES = {ROOT / "README.md": "index.md", ROOT / "CONTRIBUTING.md": "contributing.md"}
LINK = re.compile(r"(!?)\[([^\]]*)\]\((?!\w+:|#)([^)#\s]+)(#[^)]*)?\)")


def on_files(files, config):
    for source, name in PAGES.items():
        files.append(File.generated(config, name, abs_src_path=str(source)))
    return files


def on_page_markdown(markdown, page, **_):
    def for_site(link):
        image, text, path, anchor = link.groups("")
        target = (Path(page.file.abs_src_path).parent / path).resolve()
        if not target.exists():
            raise PluginError(f"{page.file.src_uri} links to {path}, which does not exist")
        if target.is_relative_to(ROOT / "docs"):
            return f"{image}[{text}]({target.relative_to(ROOT / 'docs').as_posix()}{anchor})"
        if target in PAGES:
            return f"[{text}]({PAGES[target]}{anchor})"
        name = target.relative_to(ROOT).as_posix()
        return text if name in text else f"{text} (`{name}` in the repository)"

    return LINK.sub(for_site, markdown)
