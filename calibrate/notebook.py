"""Pieces of HTML with which results show themselves in a notebook. All text is escaped."""

from collections.abc import Iterable, Mapping
from html import escape


def paragraph(text: str) -> str:
    return f"<p>{escape(text)}</p>"


def bullets(lines: Iterable[str]) -> str:
    items = "".join(f"<li>{escape(line)}</li>" for line in lines)
    return f"<ul>{items}</ul>" * bool(items)


def facts(values: Mapping[str, str]) -> str:
    rows = (
        f"<tr><th>{escape(name)}</th><td>{escape(text)}</td></tr>" for name, text in values.items()
    )
    return f"<table>{''.join(rows)}</table>"
