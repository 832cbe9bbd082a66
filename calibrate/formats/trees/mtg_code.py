"""The entities of an OpenAlea MTG coding file (Godin and Caraglio 1998), and their links."""

import re
from dataclasses import dataclass, field
from pathlib import Path

from calibrate.errors import InputError

ENTITY_LIMIT = 1_000_000
_RANGE_LIMIT = 50_000  # Entities that all ranges together may stand for.
_STEP = re.compile(r"(<\.<|\+\.\+|<<|\+\+|[/<+])([^\W\d]+)([0-9]{0,12})")
_SECTION = re.compile(r"(CODE|CLASSES|DESCRIPTION|FEATURES|MTG)\s*(?::\s*(.*))?", re.IGNORECASE)


@dataclass(eq=False, slots=True)
class Entity:
    """A plant component.

    Attributes
    ----------
    relation : "/" (first part of), "<" (follows) or "+" (is borne by) `previous`
    whole : the entity of the next coarser scale that it is a part of
    last_part : its latest part along its own axis
    features : the cells of its line, by header
    """

    kind: str
    index: str
    scale: int
    line: int
    relation: str = "/"
    previous: "Entity | None" = None
    whole: "Entity | None" = None
    last_part: "Entity | None" = None
    features: dict[str, str] = field(default_factory=dict)


def is_mtg(text: str) -> bool:
    return bool(re.search(r"^[ \t\"]*CODE[\s:\"]+FORM-", text, re.MULTILINE | re.IGNORECASE))


def read_entities(text: str, path: Path) -> list[Entity]:
    """Return every entity, each after those that it refers to."""
    section, scales, header = "", {}, None
    code = _Code(path)
    lines = text.split("\n")
    for number, line in enumerate(lines, 1):
        cells = [cell.partition("#")[0].strip().strip('"') for cell in line.split("\t")]
        if line.lstrip().startswith("#") or not (words := " ".join(cells).split()):
            continue
        if section != "MTG" and (heading := _SECTION.fullmatch(" ".join(words))):
            section = heading[1].upper()
            if "FORM-B" in (heading[2] or "").upper():
                raise InputError(f"{path}: line {number}: FORM-B is not read; save it as FORM-A")
        elif section == "CLASSES" and len(words) > 1 and re.fullmatch("[0-9]{1,2}", words[1]):
            scales[words[0]] = int(words[1])
        elif section == "MTG" and header is None:
            header = {place: name for place, name in enumerate(cells) if name and place}
        elif header is not None:
            if number == len(lines) and len(cells) <= max(header, default=0) < len(
                lines[-2].split("\t")
            ):
                raise InputError(
                    f"{path}: line {number}: the file ends in the middle of a row; it was cut "
                    "off, so save or copy it again"
                )
            code.add_line(number, cells, header, scales)
    if not code.entities:
        raise InputError(f"{path}: has no entities under 'MTG:'; was the file cut off?")
    return code.entities


class _Code:
    """The topological code read so far."""

    def __init__(self, path: Path) -> None:
        self.path, self.line, self.in_ranges = path, 0, 0
        self.entities: list[Entity] = []
        self.by_column: dict[int, Entity] = {}
        self.aliases: dict[str, Entity] = {}
        self.known: dict[tuple[Entity | None, str, str, str], Entity] = {}

    def fault(self, cause: str) -> InputError:
        return InputError(f"{self.path}: line {self.line}: {cause}")

    def add_line(
        self, line: int, cells: list[str], header: dict[int, str], scales: dict[str, int]
    ) -> None:
        self.line = line
        filled = [place for place, cell in enumerate(cells[: min(header, default=None)]) if cell]
        if len(filled) != 1:
            raise self.fault("expected one entity code before the features; check the tabs")
        column = filled[0]
        features = {name: cells[i] for i, name in header.items() if i < len(cells) and cells[i]}
        text = cells[column].replace(" ", "")
        if text == "*" and self.entities:  # A later observation of the same entity.
            self.entities[-1].features |= features
            return
        entity, rest = self._starting_point(text, column)
        steps = _STEP.findall(rest)
        if "".join(map("".join, steps)) != rest or not (steps or entity):
            raise self.fault(f"'{text[:40]}' is not an entity code such as /P1, ^<S2 or +A3")
        for place, (relation, kind, index) in enumerate(steps):
            if kind not in scales:
                if scales.get(kind.title()) is None and not (entity is None and relation == "/"):
                    raise self.fault(f"class '{kind[:40]}' is not under CLASSES; add it there")
                scales[kind] = scales.get(kind.title(), 0)
            if place == 0 and text[0] == "^" and entity:
                entity = _bearer(entity, relation, scales[kind])
            for step_index in self._indices(entity, relation, index):
                # A name may be spelled out again as the prefix of a longer one.
                key = (entity, relation[0], kind, step_index)
                if key not in self.known or (place == len(steps) - 1 and relation == "+"):
                    self.known[key] = self._add(entity, relation[0], kind, step_index, scales[kind])
                entity = self.known[key]
                if "." in relation:
                    entity.features |= features
        assert entity is not None
        entity.features |= features
        if "Alias" in features:
            self.aliases[features["Alias"]] = entity
        self.by_column = {c: e for c, e in self.by_column.items() if c < column} | {column: entity}

    def _starting_point(self, text: str, column: int) -> tuple[Entity | None, str]:
        if text.startswith("("):
            alias, _, rest = text[1:].partition(")")
            if alias not in self.aliases:
                raise self.fault(f"alias '{alias[:40]}' is not defined above; mend it")
            return self.aliases[alias], rest
        reach = [c for c in self.by_column if c < column + text.startswith("^")]
        return self.by_column[max(reach)] if reach else None, text.removeprefix("^")

    def _indices(self, entity: Entity | None, relation: str, index: str) -> list[str]:
        if len(relation) == 1:
            return [index]
        if not (entity and entity.index and index):
            raise self.fault(f"'{relation}' needs a numbered entity on each side, as in U1<<U9")
        span = int(index) - int(entity.index)
        self.in_ranges += span
        if span < 1 or self.in_ranges > _RANGE_LIMIT:
            raise self.fault(
                f"a range must rise, and all together by at most {_RANGE_LIMIT:,}; mend its numbers"
            )
        return [str(i) for i in range(int(entity.index) + 1, int(index) + 1)]

    def _add(self, at: Entity | None, relation: str, kind: str, index: str, scale: int) -> Entity:
        if len(self.entities) >= ENTITY_LIMIT:
            raise self.fault(f"there are over {ENTITY_LIMIT:,} entities, the limit")
        if at is None and relation != "/":
            raise self.fault(f"'{relation}{kind}{index}' has no parent to its left; check the tabs")
        whole = at
        while whole and whole.scale >= scale:
            whole = whole.whole
        previous = at
        if relation != "/":
            while previous and previous.last_part:
                previous = previous.last_part
        entity = Entity(kind, index, scale, self.line, relation, previous, whole)
        if whole and (relation == "<" or whole.last_part is None):
            whole.last_part = entity
        self.entities.append(entity)
        return entity


def _bearer(last: Entity, relation: str, scale: int) -> Entity:
    """Where a code with ^ carries on from.

    Some programs put a branch in the column of the segment that bears it, and its own segments
    in the next. The column then goes on from the bearer.
    """
    bearer = last.previous
    aside = last.relation == "+" and bearer and bearer.scale > last.scale and last.last_part
    return bearer if bearer and aside and (relation == "+" or scale > last.scale) else last
