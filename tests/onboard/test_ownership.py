"""Each record of a vehicle has one module that writes it."""

import ast

import pytest

from onboard.records import NODE, VEHICLE
from tests.support import ROOT

OWNERS = {
    "sight": "sensing",
    "mocap": "sensing",
    "estimate": "estimator",
    "learnt": "learning",
    "following": "follower",
    "control": "controller",
    "trimming": "full_state",
    "bearing": "heading",
    "levelling": "outputs",
    "spooling": "takeoff",
    "escaping": "escape",
    "oscillation": "shaking",
    "watch": "watchdog",
    "state": "modes",
}
PARTS = [name for layout in (VEHICLE, NODE) for name in layout.names if layout[name].names]
HOLDERS = {"vehicle", "vehicles", "record", "records", "node", "nodes"}


def steps(target):
    """`vehicle.watch.flags[0]` and `vehicle["watch"]["flags"]` are both vehicle, watch, flags."""
    match target:
        case ast.Name(name):
            return [name]
        case ast.Attribute(inner, name) | ast.Subscript(inner, ast.Constant(str(name))):
            return [*steps(inner), name]
        case ast.Subscript(inner):
            return steps(inner)
    return ["?"]


def fields_written(source):
    """Those of vehicles and nodes, as they stand or through a name that was given to one."""
    written = set()
    for function in (node for node in ast.walk(ast.parse(source)) if isinstance(node, ast.FunctionDef)):
        aliases, targets = {}, []
        for node in ast.walk(function):
            match node:
                case ast.Assign([ast.Name(name)], value) | ast.For(ast.Name(name), value) if name not in HOLDERS:
                    aliases[name] = steps(value)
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
    if path.stem == "core":  # which writes what a vehicle is told
        assert written and not written & set(PARTS)
    elif path.stem != "records":  # which sets them up
        assert written == own


@pytest.mark.parametrize(
    "line",
    [
        "vehicle.watch.flags |= 1",
        "store(vehicle.watch.suspect, ZERO)",
        "own = vehicle.watch; own.suspect[0] = 1",
        "self.vehicles['watch']['flags'][0] = 1",
    ],
)
def test_each_way_of_writing_is_seen(line):
    assert fields_written(f"def trespass(vehicle):\n    {line}") == {"watch"}
