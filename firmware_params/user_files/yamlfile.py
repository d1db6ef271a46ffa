"""Parses users' YAML, with limits on its size and depth.

Plain values are read as in YAML 1.2, which has fewer surprises than PyYAML's own rules. A repeated key is an error.
"""

import itertools
import re
from pathlib import Path
from typing import Any, ClassVar

import yaml

from firmware_params.user_files.text import read_text
from swarmbus.errors import InputError

MAX_BYTES = 4 << 20  # 4 MB. A larger file is almost surely the wrong one, and would be slow to parse.
MAX_DEPTH = 20  # levels of nesting. That is more than any real file has, and far below Python's recursion limit.
MAX_VALUES = 300_000  # with aliases expanded, because a few lines of aliases can expand to fill the memory
_TOO_DEEP = f"nested deeper than the limit of {MAX_DEPTH} levels"

_Base: Any = getattr(yaml, "CSafeLoader", yaml.SafeLoader)


class SplitDecimals(list[Any]):
    """A list such as `[0,5, 1]`, which probably has a decimal comma: one comma between digits has no space after it."""


class _Loader(_Base):
    """Reads YAML 1.2's plain scalars: `1e-3` is a number, `010` is ten, and `1:30`, `no` and dates stay text."""

    yaml_implicit_resolvers: ClassVar[dict[Any, Any]] = {}

    def construct_mapping(self, node: yaml.MappingNode, deep: bool = False) -> dict[Any, Any]:
        lines: dict[str, int] = {}
        for key, _ in node.value:
            if isinstance(key, yaml.ScalarNode) and key.value != "<<" and not getattr(node, "checked", False):
                if key.value in lines:
                    problem = f"the key '{key.value}' is repeated (first on line {lines[key.value]}); keep one of them"
                    raise yaml.MarkedYAMLError(problem=problem, problem_mark=key.start_mark)
                lines[key.value] = key.start_mark.line + 1
        return dict(super().construct_mapping(node, deep))

    def construct_list(self, node: yaml.SequenceNode) -> list[Any]:
        items, pairs = self.construct_sequence(node, deep=True), list(itertools.pairwise(node.value))
        tight = [a.end_mark.index + 1 == b.start_mark.index for a, b in pairs]
        split = any(
            near and a.tag == b.tag and a.tag.endswith(":int") for near, (a, b) in zip(tight, pairs, strict=True)
        )
        return SplitDecimals(items) if split and not all(tight) else list(items)

    def flatten_mapping(self, node: Any) -> None:
        node.checked = True  # merging repeats keys on purpose
        super().flatten_mapping(node)


for _tag, _pattern in (
    ("null", r"~|null|Null|NULL|"),
    ("bool", r"true|True|TRUE|false|False|FALSE"),
    ("int", r"[-+]?[0-9]{1,18}|0x[0-9a-fA-F]{1,16}"),
    ("float", r"[-+]?(\.[0-9]+|[0-9]+(\.[0-9]*)?)([eE][-+]?[0-9]+)?|[-+]?\.(inf|Inf|INF)|\.(nan|NaN|NAN)"),
    ("merge", r"<<"),
):
    _Loader.add_implicit_resolver(f"tag:yaml.org,2002:{_tag}", re.compile(f"^(?:{_pattern})$"), None)
_Loader.add_constructor("tag:yaml.org,2002:seq", _Loader.construct_list)
_Loader.add_constructor("tag:yaml.org,2002:int", lambda _, node: int(node.value, 16 if "x" in node.value else 10))


def read_yaml(path: Path) -> Any:
    """Read and parse a YAML file."""
    return parse_yaml(read_text(path, MAX_BYTES), str(path))


def parse_yaml(text: str, source: str) -> Any:
    """Parse YAML text. Raise InputError with the name `source` and the line, if it is malformed or too large."""
    try:
        _check_size(text)
        return yaml.load(text, _Loader)
    except yaml.MarkedYAMLError as error:
        line = error.problem_mark.line if error.problem_mark else 0
        has_tab = "\t" in "".join(text.split("\n")[line : line + 1])
        remedy = "Indent with spaces, not tabs." if has_tab else "Correct the YAML there."
        problem = _TOO_DEEP if "nesting depth" in str(error.problem) else error.problem  # libyaml may notice first
        raise InputError(f"{source}, line {line + 1}: {problem}. {remedy}") from error
    except (yaml.YAMLError, ValueError, TypeError, KeyError, AttributeError) as error:
        raise InputError(f"{source}: is not valid YAML ({error}). Save it as plain YAML in UTF-8.") from error


def _check_size(text: str) -> None:
    """Check the depth and the number of values from the parser's events, before any recursive code runs."""
    total = 0
    sizes: dict[str, int] = {}
    open_collections: list[tuple[str | None, int]] = []
    event: Any
    for event in yaml.parse(text, _Loader):
        if isinstance(event, yaml.CollectionStartEvent):
            open_collections.append((event.anchor, total))
            if event.anchor:
                sizes[event.anchor] = MAX_VALUES  # an alias from within would never end
            total += 1
        elif isinstance(event, yaml.CollectionEndEvent):
            anchor, before = open_collections.pop()
            if anchor:
                sizes[anchor] = total - before
        else:
            total += sizes.get(event.anchor or "", 1) if isinstance(event, yaml.AliasEvent) else 1
        if len(open_collections) > MAX_DEPTH or total > MAX_VALUES:
            problem = (
                _TOO_DEEP
                if total <= MAX_VALUES
                else f"more than the limit of {MAX_VALUES:,} values, counting what aliases expand to"
            )
            raise yaml.MarkedYAMLError(problem=problem, problem_mark=event.start_mark)
