"""Each part of a vehicle's record has one module that writes it."""

import ast

import pytest

from onboard.maths.typed_records import dtype_of
from onboard.records import NodeRecord, VehicleRecord
from tests.support import ROOT

OWNERS = {
    "sensed": "sensing",
    "mocap": "sensing",
    "estimate": "estimator",
    "adapted": "adaptation",
    "follower": "follower",
    "control": "controller",
    "trimming": "full_state",
    "heading_estimate": "heading",
    "levelling": "outputs",
    "takeoff": "takeoff",
    "descent": "failsafe_descent",
    "oscillation": "oscillation",
    "pose_check": "pose_checks",
    "watchdog": "watchdog",
    "state": "modes",
    "tuning": "record_setup",
}
LAYOUTS = dtype_of(VehicleRecord), dtype_of(NodeRecord)
PARTS = [name for layout in LAYOUTS for name in layout.names if layout[name].names]
HOLDERS = {"vehicle", "vehicles", "record", "records", "node", "nodes"}


def steps(target):
    """`vehicle.state.mode[0]` and `vehicle["state"]["mode"]` both give vehicle, state, mode."""
    match target:
        case ast.Name(name):
            return [name]
        case ast.Attribute(inner, name) | ast.Subscript(inner, ast.Constant(str(name))):
            return [*steps(inner), name]
        case ast.Subscript(inner):
            return steps(inner)
    return ["?"]


def is_alias(target):
    return isinstance(target, ast.Name) and target.id not in HOLDERS


def fields_written(source):
    """The fields of vehicles and nodes that this source writes, directly or through a local name."""
    written = set()
    for function in (node for node in ast.walk(ast.parse(source)) if isinstance(node, ast.FunctionDef)):
        aliases, targets = {}, []
        for node in ast.walk(function):
            match node:
                case ast.Assign([ast.Name(name)], value) | ast.For(ast.Name(name), value) if name not in HOLDERS:
                    aliases[name] = steps(value)
                case ast.Assign([ast.Tuple(names)], ast.Tuple(values)):
                    pairs = zip(names, values, strict=False)
                    aliases |= {name.id: steps(value) for name, value in pairs if is_alias(name)}
                case ast.Attribute(ctx=ast.Store()) | ast.Subscript(ctx=ast.Store()):
                    targets.append(node)
                case ast.Call(ast.Name("store"), [target, *_]):
                    targets.append(target)
        for first, *rest in map(steps, targets):
            path = [step for step in aliases.get(first, [first]) + rest if step != "self"]
            written |= set(path[1:2] if path[0] in HOLDERS else ())
    return written


def test_every_part_has_an_owner():
    assert sorted(PARTS) == sorted(OWNERS)


@pytest.mark.parametrize("path", sorted((ROOT / "onboard").glob("*.py")), ids=lambda path: path.stem)
def test_a_module_writes_its_own_records_and_no_others(path):
    written, own = fields_written(path.read_text("utf-8")), {part for part in PARTS if OWNERS[part] == path.stem}
    if path.stem in ("core", "record_setup"):  # these two write the configuration
        assert written - set(PARTS) and written & set(PARTS) == own
    elif path.stem != "records":  # it sets the initial values
        assert written == own


@pytest.mark.parametrize(
    "line",
    [
        "vehicle.estimate.sent_count += 1",
        "store(vehicle.estimate.position, ZERO)",
        "own = vehicle.estimate; own.position[0] = 1",
        "own, mass = vehicle.estimate, vehicle.mass; own.thrust = 1",
        "self.vehicles['estimate']['thrust'][0] = 1",
    ],
)
def test_each_way_of_writing_is_seen(line):
    assert fields_written(f"def write(vehicle):\n    {line}") == {"estimate"}
