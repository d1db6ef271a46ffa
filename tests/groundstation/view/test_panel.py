import numpy as np

from groundstation.view.deviations import AssessedFrame
from groundstation.view.panel import summary_html
from groundstation.view.records import FrameData, pack_points
from groundstation.view.static_scene import static_scene_of
from swarmbus.messages import Event
from tests.support import hop_plan

MARKUP = "<img src=x>"


def test_the_panel_names_those_in_trouble_and_shows_their_names_as_text():
    plan = hop_plan()
    scene, references = static_scene_of(plan.mission, plan.topology), plan.mission.nominal_positions
    scene.names[1] = MARKUP
    positions = references + np.array([[0, 0, 0], [0.12, 0, 0], [0, 0.07, 0], [np.nan, 0, 0]])
    events = [Event(2.0, MARKUP, "deviation_bound", "land")]
    frame = FrameData(2.0, "landing", pack_points(positions), pack_points(references), b"", 4, {}, 0.0, events, 1)
    page = summary_html(scene, AssessedFrame(scene, frame))
    assert MARKUP not in page and page.count("&lt;img src=x&gt;") == 3
    for words in ("12.0 cm", "Beyond δ:</b> &lt;img", "Near δ:</b> cf3", "Unseen:</b> cf4"):
        assert words in page
