"""Turns parsed YAML into typed records with pydantic.

Pydantic's errors are reworded, so that each names the key, the value, the limit and the remedy.
"""

import difflib
import re
from collections.abc import Collection, Iterator
from typing import Annotated, Any, Literal, TypeVar

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, ValidationError, model_validator
from pydantic_core import PydanticCustomError

from firmware_params.user_files.yamlfile import SplitDecimals
from swarmbus.errors import InputError


def _not_boolean(value: Any) -> Any:
    if isinstance(value, bool):
        raise ValueError("should be a number")
    return value


def _as_name(value: Any) -> Any:
    name = str(value).strip() if isinstance(value, str | int) and not isinstance(value, bool) else value
    if isinstance(name, str) and not name.isprintable():
        raise ValueError("should hold no control characters")
    return name


def _lower_case(value: Any) -> Any:
    return value.strip().lower() if isinstance(value, str) else value


_MAX_NUMBER = 1e5  # beyond any real value in SI units, and small enough that arithmetic on it cannot overflow
_MAX_PROBLEMS = 5  # that one message lists. Further ones are usually the same mistake again.

Number = Annotated[float, Field(ge=-_MAX_NUMBER, le=_MAX_NUMBER), BeforeValidator(_not_boolean)]
Positive = Annotated[float, Field(gt=0, le=_MAX_NUMBER), BeforeValidator(_not_boolean)]
Name = Annotated[str, Field(min_length=1, max_length=100), BeforeValidator(_as_name)]
Version = Annotated[Literal[1], BeforeValidator(lambda value: 1 if value == "1" else value)]
AnyCase = BeforeValidator(_lower_case)
Point = tuple[Number, Number, Number]


class Section(BaseModel):
    """A mapping in a user's file. Keys may be in any letter case; an unknown key is an error."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)

    @model_validator(mode="before")
    @classmethod
    def _known_keys(cls, data: Any) -> Any:
        if not isinstance(data, dict):
            return data
        lowered: dict[str, Any] = {}
        for key, value in data.items():
            name = str(key).strip().lower()
            if name in lowered:
                raise PydanticCustomError("key", "the key '{key}' is repeated. Keep one of them", {"key": str(key)})
            if name not in cls.model_fields:
                problem = _unknown_key(key, value, list(lowered.items())[-1:], cls.model_fields)
                raise PydanticCustomError("key", "{problem}", {"problem": problem})
            lowered[name] = value
        return lowered


def _unknown_key(key: Any, value: Any, before: list[tuple[str, Any]], known: Collection[str]) -> str:
    if before and value is None and isinstance(key, int) and isinstance(before[0][1], int):
        name, whole = before[0]
        return f"{name} has a decimal comma after {whole}, where YAML starts another key. Decimals take a point"
    if value is None and ":" in str(key) and str(key).partition(":")[0].lower() in known:
        return f"'{key}' is read as one key. Put a space after its colon"
    close = difflib.get_close_matches(str(key).strip().lower(), known, n=1)
    return f"unknown key '{key}'. " + (f"Did you mean '{close[0]}'?" if close else f"The keys are: {', '.join(known)}")


def empty_keys(data: Any, where: str = "") -> Iterator[str]:
    """Yield the path of each key that has no value."""
    if isinstance(data, dict):
        for key, value in data.items():
            path = f"{where}.{key}".removeprefix(".")
            yield from [path] if value is None else empty_keys(value, path)
    elif isinstance(data, list):
        for index, value in enumerate(data):
            yield from empty_keys(value, f"{where}[{index}]")


Parsed = TypeVar("Parsed", bound=BaseModel)


def validate(model: type[Parsed], data: Any, source: str, within: str = "") -> Parsed:
    """Return `data` as a `model`, or raise InputError. `source` names the file, and `within` is the path in it."""
    if not isinstance(data, dict):
        found = "is empty" if data is None else f"holds {repr(data)[:60]}"
        remedy = "Check its indentation" if within else "Check that it is the right file"
        raise InputError(f"{source}: {f'{within} {found}'.strip()}, where keys and values are expected. {remedy}.")
    try:
        return model.model_validate(data)
    except ValidationError as error:
        problems = [_describe(problem, data, within) for problem in error.errors()[:_MAX_PROBLEMS]]
        raise InputError("\n".join(f"{source}: {problem}" for problem in dict.fromkeys(problems))) from error


def _describe(problem: Any, data: Any, within: str) -> str:
    kind, value, location = problem["type"], problem["input"], problem["loc"]
    if kind == "missing" and isinstance(location[-1], int):
        return f"{_path(location[:-1], data, within)} is {repr(value)[:60]}, which is too few values. Add the rest."
    where = _path(location, data, within)
    message = problem["msg"].removeprefix("Value error, ").removeprefix("Input ").replace(" after validation", "")
    if kind == "missing":
        return f"{where} is missing. Add it."
    if isinstance(value, dict) and kind in ("key", "value_error"):
        return f"{where + ': ' if where else ''}{message}{'' if message.endswith('?') else '.'}"
    if value is None:
        return f"{where} is empty. Give it a value, or remove it."
    return f"{where} is {repr(value)[:60]}, but {_cause(problem, message)}."


def _cause(problem: Any, message: str) -> str:
    kind, value = problem["type"], problem["input"]
    if kind == "too_long" and problem["ctx"]["field_type"] == "Tuple":
        wanted = problem["ctx"]["max_length"]
        remedy = "Decimals take a point, not a comma" if isinstance(value, SplitDecimals) else "Remove the rest"
        return f"takes {wanted} values, not {len(value)}. {remedy}"
    if kind == "tuple_type" and isinstance(value, int | float):
        return f"takes a list with a number for each axis. Write it in brackets, as [{value}, {value}, ...]"
    if kind in ("tuple_type", "list_type"):
        return "takes a list. Write it as [a, b, ...], or with a dash before each item"
    if kind in ("model_type", "dict_type"):
        return "takes keys and values. Write it as {key: value}, or check its indentation"
    if kind == "float_parsing" and re.fullmatch(r"[-+]?\d+,\d+", str(value)):
        return "should be a number. Decimals take a point, not a comma"
    if kind == "float_parsing" and re.fullmatch(r"[-+]?[\d.]+ ?[^\d\s.,]\S{0,5}", str(value)):
        return "should be a plain number. Leave out the unit, and give it in SI units, or degrees for a `_deg` key"
    return f"{message.removeprefix('List ')}. Correct the value"


def _path(location: tuple[Any, ...], data: Any, text: str) -> str:
    """Turn pydantic's location into a path such as `vehicles[2] (cf3).position`."""
    for step in location:
        text += f"[{step}]" if isinstance(step, int) else f".{step}"
        try:
            data = data[step]
        except (KeyError, IndexError, TypeError):
            data = None
        if isinstance(step, int) and isinstance(data, dict) and "name" in data:
            text += f" ({str(data['name'])[:40]})"
    return text.removeprefix(".")
