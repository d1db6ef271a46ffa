"""Turns a mission that a script gives as a dict into the plain values that a YAML file would have given."""

import enum
import numbers
import os
import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import yaml

from firmware_params.user_files.yamlfile import MAX_DEPTH, MAX_VALUES
from swarmbus.errors import InputError


class _MissionDumper(yaml.SafeDumper):
    """Also quotes text such as `1e3` and `08`, which our loader would read as a number although PyYAML's would not."""


_MissionDumper.add_implicit_resolver("tag:yaml.org,2002:float", re.compile(r"^[-+]?\.?\d[\d.]*([eE][-+]?\d+)?$"), None)


def as_yaml(data: Any) -> str:
    """Return the text of a file that holds these plain values."""
    return yaml.dump(data, Dumper=_MissionDumper, sort_keys=False, default_flow_style=None, allow_unicode=True)


def plain_copy(data: Any, source: str) -> Any:
    """Return a deep copy of only dicts, lists, text, numbers and booleans. A key whose value is None is left out.

    The limits of a YAML file apply, so a dict that contains itself is refused too. Raises InputError.
    """
    count = 0

    def check_size(extra: int, depth: int, path: str) -> None:
        if depth > MAX_DEPTH:
            raise InputError(
                f"{source}: {path[:60]} is nested deeper than the limit of {MAX_DEPTH} levels. Check that it does not "
                "contain itself."
            )
        if count + extra > MAX_VALUES:
            raise InputError(f"{source}: {path} takes it past the limit of {MAX_VALUES:,} values. Use fewer.")

    def copy(value: Any, path: str, depth: int) -> Any:
        nonlocal count
        count += 1
        check_size(value.size if isinstance(value, np.ndarray) else 0, depth, path)
        value = _builtin(value)
        if value is None or isinstance(value, bool | int | float | str):
            return value
        if isinstance(value, Mapping):
            items = _with_text_keys(value, f"{source}: {path or 'it'}").items()
            return {key: copy(item, f"{path}.{key}".removeprefix("."), depth + 1) for key, item in items}
        if isinstance(value, Sequence) and not isinstance(value, bytes | bytearray):
            return [copy(item, f"{path}[{index}]", depth + 1) for index, item in enumerate(value)]
        raise InputError(
            f"{source}: {path} is of type {type(value).__name__}, which a mission cannot hold. Give a number, a "
            "string, a path, a list or a dict."
        )

    return copy(data, "", 0)


def _builtin(value: Any) -> Any:
    """Return NumPy's values, paths and the subclasses of numbers and of text as Python's own types."""
    if isinstance(value, enum.Enum):
        value = value.value
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, os.PathLike):
        return os.fsdecode(value)
    if isinstance(value, numbers.Real) and not isinstance(value, bool):
        return int(value) if isinstance(value, numbers.Integral) else float(value)
    return str(value) if isinstance(value, str) else value


def _with_text_keys(mapping: Mapping[Any, Any], where: str) -> dict[str, Any]:
    """Whole numbers are accepted as keys, because a vehicle may be named by one."""
    items: dict[str, Any] = {}
    for given, value in mapping.items():
        key = _builtin(given)
        if isinstance(key, bool) or not isinstance(key, str | int):
            raise InputError(f"{where} has the key {repr(given)[:60]}, which is not a string. Write keys as strings.")
        if str(key) in items:
            raise InputError(f"{where} has the key '{key}' twice. Keep one of them.")
        items[str(key)] = value
    return {key: value for key, value in items.items() if value is not None}
