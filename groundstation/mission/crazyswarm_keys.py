"""Reads the mappings in Crazyswarm's files, which hold many keys that mean nothing to us.

An unknown key is ignored, unless it looks like a misspelling of a key that we read. Then the user gets a warning, or an
error if a default in its place could start motors.
"""

import difflib
import re
from collections.abc import Collection
from typing import Any, ClassVar, Self

from pydantic import BaseModel, ConfigDict

from firmware_params.user_files.file_warnings import add_warning
from firmware_params.user_files.validation import validate
from swarmbus.errors import InputError

# Crazyswarm reads each of these keys at one level only, and so do we. At any other level they get a warning.
_SAFETY_KEYS = re.compile(r"battery|voltage(warning|critical)|bigquad|firmwareparams|motioncapture|tracking|marker")
_MIN_SIMILARITY = 0.75  # difflib's ratio, from 0 to 1. With less, unrelated keys would be taken for misspellings.


def plain_key(key: object) -> str:
    """Return a key without its letter case and separators, so that `initialPosition` equals `initial_position`."""
    return re.sub(r"[\s_-]", "", str(key).lower())


def closest_spelling(word: str, known: Collection[str]) -> str | None:
    """Return the known word of which `word` is probably a misspelling, if there is one."""
    one_letter_off = (k for k in known if len(k) == len(word) > 2 and sum(map(str.__ne__, k, word)) == 1)
    return next(iter(difflib.get_close_matches(word, known, 1, _MIN_SIMILARITY)), None) or next(one_letter_off, None)


class CrazyswarmSection(BaseModel):
    """One mapping in a Crazyswarm file. A subclass declares the keys that we read as its fields."""

    model_config = ConfigDict(extra="ignore", allow_inf_nan=False, coerce_numbers_to_str=True)

    spellings: ClassVar[dict[str, str]] = {}  # further spellings of fields, as `plain_key` gives them
    no_default_fields: ClassVar[tuple[str, ...]] = ()  # fields that must not take their default when misspelt or empty
    reads_all_keys: ClassVar[bool] = True  # False if another class reads the other keys of this mapping

    @classmethod
    def read(cls, data: Any, source: object, where: str = "") -> Self:
        """Validate `data`, whose key path in its file is `where`. Raises InputError."""
        return validate(cls, cls._normalized({} if data is None else data, str(source), where), str(source), where)

    @classmethod
    def _normalized(cls, data: Any, source: str, where: str) -> Any:
        """Return `data` with only the keys that we read, each spelt as its field is."""
        if not isinstance(data, dict):
            return data
        fields = {plain_key(name): name for name in cls.model_fields} | cls.spellings
        given = {fields.get(plain_key(key)) for key in data}
        absent = {plain: name for plain, name in fields.items() if name not in given}
        normalized: dict[str, Any] = {}
        for key, value in data.items():
            path = f"{where}.{key}".removeprefix(".")
            if (name := fields.get(plain_key(key))) is None:
                cls._report_unknown_key(plain_key(key), absent, source, path)
            elif value is None:
                cls._report_empty_key(name, source, path)
            elif name in normalized:
                raise InputError(f"{source}: {path} is given twice, in two spellings. Keep one.")
            else:
                kind = cls.model_fields[name].annotation
                nested = isinstance(kind, type) and issubclass(kind, CrazyswarmSection)
                normalized[name] = kind._normalized(value, source, path) if nested else value  # type: ignore[union-attr]
        return normalized

    @classmethod
    def _report_unknown_key(cls, key: str, absent: dict[str, str], source: str, path: str) -> None:
        if meant := absent.get(closest_spelling(re.sub("^disable", "enable", key), absent) or ""):
            if meant in cls.no_default_fields or cls.model_fields[meant].is_required():
                raise InputError(
                    f"{source}: {path} is not a known key, and `{meant}` is missing. Write `{meant}` there."
                )
            add_warning(f"{source}: {path} is not read. If it means `{meant}`, spell it so")
        elif cls.reads_all_keys and _SAFETY_KEYS.fullmatch(key):
            add_warning(f"{source}: {path} is not read at that level. Check its indentation")

    @classmethod
    def _report_empty_key(cls, name: str, source: str, path: str) -> None:
        """Warn of a key without a value. An empty section gets no warning, since its lines were only commented out."""
        field = cls.model_fields[name]
        if name in cls.no_default_fields or field.is_required():
            raise InputError(f"{source}: {path} is empty. Give it a value.")
        if not field.default_factory and not isinstance(field.default, CrazyswarmSection):
            assumed = "it is not used" if field.default in (None, "") else f"{str(field.default).lower()} is assumed"
            add_warning(f"{source}: {path} is empty, so {assumed}. Give it a value")
