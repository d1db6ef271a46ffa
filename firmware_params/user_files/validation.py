"""Typed records from parsed YAML, with errors that name the key, the value, the limit and the remedy."""

import difflib
from typing import Annotated, Any, Literal, TypeVar

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, ValidationError, model_validator
from pydantic_core import PydanticCustomError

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


Number = Annotated[float, Field(ge=-1e5, le=1e5), BeforeValidator(_not_boolean)]
Positive = Annotated[float, Field(gt=0, le=1e5), BeforeValidator(_not_boolean)]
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
                close = difflib.get_close_matches(name, cls.model_fields, n=1)
                hint = f"Did you mean '{close[0]}'?" if close else f"The keys are: {', '.join(cls.model_fields)}"
                raise PydanticCustomError("key", "unknown key '{key}'. {hint}", {"key": str(key), "hint": hint})
            lowered[name] = value
        return lowered


Parsed = TypeVar("Parsed", bound=BaseModel)


def validate(model: type[Parsed], data: Any, source: str) -> Parsed:
    if not isinstance(data, dict):
        found = "is empty" if data is None else f"holds {repr(data)[:60]}"
        raise InputError(f"{source}: {found}, where keys and values are expected. Check that it is the right file.")
    try:
        return model.model_validate(data)
    except ValidationError as error:
        problems = [_describe(problem, data) for problem in error.errors()[:5]]
        raise InputError("\n".join(f"{source}: {problem}" for problem in dict.fromkeys(problems))) from error


def _describe(problem: Any, data: Any) -> str:
    where = _path(problem["loc"], data)
    message = problem["msg"].removeprefix("Value error, ").removeprefix("Input ").removeprefix("Tuple ")
    if problem["type"] == "missing":
        return f"{where} is missing. Add it."
    if isinstance(problem["input"], dict) and problem["type"] in ("key", "value_error"):
        return f"{where + ': ' if where else ''}{message}{'' if message.endswith('?') else '.'}"
    value = problem["input"]
    comma = (isinstance(value, str) and "," in value) or problem["type"] == "too_long"
    remedy = "Correct it; decimals take a point, not a comma." if comma else "Correct the value."
    return f"{where} is {repr(value)[:60]}, but {message.replace(' after validation', '')}. {remedy}"


def _path(location: tuple[Any, ...], data: Any) -> str:
    """`vehicles[2] (cf3).position`, from pydantic's tuple."""
    text = ""
    for step in location:
        text += f"[{step}]" if isinstance(step, int) else f".{step}"
        try:
            data = data[step]
        except (KeyError, IndexError, TypeError):
            data = None
        if isinstance(step, int) and isinstance(data, dict) and "name" in data:
            text += f" ({str(data['name'])[:40]})"
    return text.removeprefix(".")
