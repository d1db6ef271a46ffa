"""Mappings from another program's files. What means nothing here is passed over; what nearly does is named."""

import difflib
import re
from collections.abc import Collection
from typing import Any, ClassVar, Self

from pydantic import BaseModel, ConfigDict

from firmware_params.user_files.notes import note
from firmware_params.user_files.validation import validate
from swarmbus.errors import InputError

# Crazyswarm reads each of these at one level only, and so do we.
_BEARS_ON_SAFETY = re.compile(r"battery|voltage(warning|critical)|bigquad|firmwareparams|motioncapture|tracking|marker")


def plain_key(key: object) -> str:
    """`initialPosition` and `initial_position` are one key."""
    return re.sub(r"[\s_-]", "", str(key).lower())


def nearest(word: str, known: Collection[str]) -> str | None:
    """The one that `word` would be but for a slip."""
    one_letter_off = (k for k in known if len(k) == len(word) > 2 and sum(map(str.__ne__, k, word)) == 1)
    return next(iter(difflib.get_close_matches(word, known, 1, 0.75)), None) or next(one_letter_off, None)


class Foreign(BaseModel):
    model_config = ConfigDict(extra="ignore", allow_inf_nan=False, coerce_numbers_to_str=True)

    spellings: ClassVar[dict[str, str]] = {}  # plain keys that stand for a field
    decisive: ClassVar[tuple[str, ...]] = ()  # the fields for which no default may stand in for a slip
    is_whole: ClassVar[bool] = True  # else another record reads the other keys of this mapping

    @classmethod
    def read(cls, data: Any, source: object, where: str = "") -> Self:
        """`where` is the path of `data` in its file."""
        return validate(cls, cls._tidied({} if data is None else data, str(source), where), str(source), where)

    @classmethod
    def _tidied(cls, data: Any, source: str, where: str) -> Any:
        if not isinstance(data, dict):
            return data
        fields = {plain_key(name): name for name in cls.model_fields} | cls.spellings
        given = {fields.get(plain_key(key)) for key in data}
        absent = {plain: name for plain, name in fields.items() if name not in given}
        tidy: dict[str, Any] = {}
        for key, value in data.items():
            path = f"{where}.{key}".removeprefix(".")
            if (name := fields.get(plain_key(key))) is None:
                cls._name_if_meant(plain_key(key), absent, source, path)
            elif value is None:
                cls._name_if_it_held_a_value(name, source, path)
            elif name in tidy:
                raise InputError(f"{source}: {path} is given twice, in two spellings. Keep one.")
            else:
                kind = cls.model_fields[name].annotation
                nested = isinstance(kind, type) and issubclass(kind, Foreign)
                tidy[name] = kind._tidied(value, source, path) if nested else value  # type: ignore[union-attr]
        return tidy

    @classmethod
    def _name_if_meant(cls, key: str, absent: dict[str, str], source: str, path: str) -> None:
        if meant := absent.get(nearest(re.sub("^disable", "enable", key), absent) or ""):
            if meant in cls.decisive or cls.model_fields[meant].is_required():
                raise InputError(f"{source}: {path} is no known key, and `{meant}` is missing. Write `{meant}` there.")
            note(f"{source}: {path} is not read. If it means `{meant}`, spell it so")
        elif cls.is_whole and _BEARS_ON_SAFETY.fullmatch(key):
            note(f"{source}: {path} is not read at that level. Check its indentation")

    @classmethod
    def _name_if_it_held_a_value(cls, name: str, source: str, path: str) -> None:
        """A section that is empty has only had its lines commented out."""
        field = cls.model_fields[name]
        if name in cls.decisive or field.is_required():
            raise InputError(f"{source}: {path} is empty. Give it a value.")
        if not field.default_factory and not isinstance(field.default, Foreign):
            assumed = "it is not used" if field.default in (None, "") else f"{str(field.default).lower()} is assumed"
            note(f"{source}: {path} is empty, so {assumed}. Give it a value")
