"""Records that compiled code works on, declared as annotated classes so that mypy checks every field name.

    class Track(CompiledRecord):
        last_seen: float = -math.inf  # a value gives the field's initial value; the others start at zero
        streak: int
        active: bool
        position: Float3
        layout: Annotated[Array, (4, 3)]  # an array of floats, with its shape
        points: Annotated[IntArray, 4]  # an array of integers
        estimate: Estimate  # another CompiledRecord

    @kernel
    def forget_all(tracks: Records[Track]) -> None:
        for track in tracks:
            track.streak = 0

    tracks = new_records(Track, 10)

`new_records` returns an ordinary NumPy structured array, whose aligned dtype is derived from the class. Its elements
are instances of the class, so `tracks[0].streak` means the same in Python as in a kernel. Python can also take a whole
column, as in `tracks["streak"]`, but mypy cannot check that spelling.
"""

import inspect
import itertools
import math
from collections.abc import Iterator
from typing import TYPE_CHECKING, Annotated, Any, Generic, TypeVar, cast, get_args, overload

import numpy as np
from numpy.typing import NDArray

from swarmbus.arrays import Array

IntArray = NDArray[np.int64]
Float2 = Annotated[Array, 2]
Float3 = Annotated[Array, 3]
Float4 = Annotated[Array, 4]

_WORD = 8  # bytes in the widest scalar
_SCALARS = {float: np.float64, int: np.int64, bool: np.bool_}
_DTYPES: dict[type, np.dtype[Any]] = {}
_INITIAL_VALUES: dict[type, dict[str, Any]] = {}

if TYPE_CHECKING:
    _Element = object  # mypy must see the declared fields only, and none of the attributes of a NumPy scalar
else:
    _Element = np.void


class CompiledRecord(_Element):
    """The base of every record class. Make instances with `new_records`, not by calling the class."""

    def __init_subclass__(cls) -> None:
        fields = inspect.get_annotations(cls, eval_str=True)
        formats = [_field_dtype(cls, name, annotation) for name, annotation in fields.items()]
        _DTYPES[cls] = np.dtype((cls, _aligned_layout(list(fields), formats)))
        _INITIAL_VALUES[cls] = {name: vars(cls)[name] for name in fields if name in vars(cls)}
        for name in fields:
            setattr(cls, name, _field_property(name))

    if not TYPE_CHECKING:  # mypy would take `__setattr__` as leave to assign any name

        def __setattr__(self, name: str, value: Any) -> None:
            self[name] = value  # NumPy refuses a name that is not a field


RecordType = TypeVar("RecordType", bound=CompiledRecord)

if TYPE_CHECKING:

    class Records(np.ndarray[Any, np.dtype[Any]], Generic[RecordType]):
        """A one-dimensional structured array whose elements are of the given record class."""

        @overload  # type: ignore[override]
        def __getitem__(self, key: int) -> RecordType: ...
        @overload
        def __getitem__(self, key: slice) -> "Records[RecordType]": ...
        @overload
        def __getitem__(self, key: str | Array | list[int]) -> Array: ...
        def __getitem__(self, key: Any) -> Any: ...
        def __iter__(self) -> Iterator[RecordType]: ...  # type: ignore[override]

else:

    class Records(Generic[RecordType]):
        """Only an annotation: at run time such an array is a plain `np.ndarray`."""


def dtype_of(record_class: type[CompiledRecord]) -> np.dtype[Any]:
    """The aligned structured dtype that is derived from a record class."""
    return _DTYPES[record_class]


def offset_of(record_class: type[CompiledRecord], field: str) -> int:
    """The number of bytes in a record before this field."""
    fields = _DTYPES[record_class].fields
    assert fields is not None
    return fields[field][1]


def new_records(record_class: type[RecordType], count: int) -> Records[RecordType]:
    """An array of `count` records, with each field at its initial value."""
    records = np.zeros(count, dtype_of(record_class))
    _initialise(records, record_class)
    return cast(Records[RecordType], records)


def _initialise(records: Array, record_class: type) -> None:
    for name, value in _INITIAL_VALUES[record_class].items():
        records[name] = value
    for name, (field, *_) in (_DTYPES[record_class].fields or {}).items():
        if field.type in _DTYPES:
            _initialise(records[name], field.type)


def _aligned_layout(names: list[str], formats: list[np.dtype[Any]]) -> np.dtype[Any]:
    """Start every field on a word. NumPy would not, since it forgets the alignment of a dtype that has a class."""
    ends = list(itertools.accumulate(math.ceil(field.itemsize / _WORD) * _WORD for field in formats))
    return np.dtype({"names": names, "formats": formats, "offsets": [0, *ends[:-1]], "itemsize": ends[-1]}, align=True)


def _field_dtype(owner: type, name: str, annotation: Any) -> np.dtype[Any]:
    if name != "dtype":  # Numba reads that attribute of a record to find its type
        if annotation in _SCALARS:
            return np.dtype(_SCALARS[annotation])
        if annotation in _DTYPES:
            return _DTYPES[annotation]
        match get_args(annotation):
            case (array, int() | tuple() as shape) if array in (Array, IntArray):
                return np.dtype((np.int64 if array == IntArray else np.float64, shape))
    raise TypeError(
        f"{owner.__name__}.{name} cannot be a field of a compiled record. Annotate it as float, int, bool, "
        "Annotated[Array, shape], Annotated[IntArray, shape] or another record class, and do not name it dtype."
    )


def _field_property(name: str) -> property:
    return property(lambda record: record[name])
