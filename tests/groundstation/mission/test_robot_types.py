from groundstation.mission.robot_types import airframe_of


def test_type_names_tell_their_airframes():
    names = {
        "cf21bl": ("cf21bl", "cfbl", "CF21_BL_deck", "myBrushless"),
        "cf21plus": ("cf21plus", "cf2.1+"),
        "cf21": ("cf21", "cf21_mocap_deck", "cf21_blue", "defaultSingleMarker", "CF21SingleMarker", "defaultCF3"),
        "other": ("medium", "cf21_bolt", "big_frame"),
        None: ("dot", "cf21b", "blimp", "cf3"),
    }
    assert {kind: {airframe_of(name) for name in own} for kind, own in names.items()} == {k: {k} for k in names}
