import math
import pickle
from typing import Annotated

import pytest

from onboard.maths.typed_records import CompiledRecord, Float3, IntArray, dtype_of, new_records
from tests.support import ROOT


class InnerExample(CompiledRecord):
    active: bool
    flags: int = 3  # a NumPy scalar has an attribute of this name too
    stamp: float = -math.inf


class OuterExample(CompiledRecord):
    ready: bool
    inner: InnerExample
    position: Float3
    points: Annotated[IntArray, (2, 2)]


def test_the_dtype_follows_the_class_and_every_field_is_aligned():
    dtype = dtype_of(OuterExample)
    offsets = {name: dtype.fields[name][1] for name in dtype.names}
    assert offsets == {"ready": 0, "inner": 8, "position": 32, "points": 56}
    assert (dtype["position"], dtype["points"], dtype.itemsize) == (("f8", 3), ("i8", (2, 2)), 88)


def test_python_reads_and_writes_the_array_through_attributes_even_in_a_pickled_copy():
    records = pickle.loads(pickle.dumps(new_records(OuterExample, 2)))
    records[1].inner.flags += 1
    records[1].position[2] = 0.5
    assert records["inner"].tolist() == [(False, 3, -math.inf), (False, 4, -math.inf)]
    assert records["position"].tolist() == [[0, 0, 0], [0, 0, 0.5]]


def test_a_misspelt_field_fails_at_run_time():
    record = new_records(OuterExample, 1)[0]
    with pytest.raises(ValueError, match="stmap"):
        record.inner.stmap = 1.0
    with pytest.raises(AttributeError, match="stmap"):
        _ = record.inner.stmap


def test_a_field_of_a_type_that_cannot_be_compiled_is_refused_by_name():
    with pytest.raises(TypeError, match=r"BadExample\.name cannot be a field"):

        class BadExample(CompiledRecord):
            name: str


@pytest.mark.slow
def test_mypy_rejects_a_misspelt_field_in_a_kernel(tmp_path, monkeypatch):
    """NumPy's own types are left out, which makes mypy several times quicker."""
    from mypy import api

    (tmp_path / "example.py").write_text(
        "from onboard.maths.typed_records import Records\n"
        "from onboard.records import VehicleRecord\n"
        "def example(vehicles: Records[VehicleRecord], vehicle: VehicleRecord) -> None:\n"
        "    vehicle.estimate.thrust = vehicles[0].mass\n"
        "    vehicle.no.such.field = 1\n"
        "    vehicle.estimate.thurst = vehicles[0].mas\n",
        encoding="utf-8",
    )
    (tmp_path / "mypy.ini").write_text(
        "[mypy]\nno_site_packages = True\nignore_missing_imports = True\nfollow_imports = silent\n"
        "[mypy-swarmbus.*,onboard.maths.compiled]\nfollow_imports = skip\n",
        encoding="utf-8",
    )
    monkeypatch.setenv("MYPYPATH", str(ROOT))
    report = api.run(["--config-file=mypy.ini", "--cache-dir=/dev/null", "example.py"])[0]
    unknown = [line.split('has no attribute "')[1].split('"')[0] for line in report.splitlines() if "error:" in line]
    assert sorted(unknown) == ["mas", "no", "thurst"]
