"""Layers that draw many objects of one kind as a single node of viser's scene. This keeps 1,000 vehicles drawable.

Objects with coordinates that are not finite are left out, because one NaN can blank a whole node.
"""

import numpy as np
import viser
from numpy.typing import ArrayLike

from groundstation.view.shapes import Mesh
from swarmbus.arrays import Array

Colour = tuple[int, int, int]
_NO_ROTATION = (1.0, 0.0, 0.0, 0.0)


class MeshLayer:
    """Copies of one mesh, each with its own centre, scale and colour."""

    def __init__(
        self, scene: viser.SceneApi, name: str, mesh: Mesh, *, opacity: float | None = None, smooth: bool = False
    ) -> None:
        self._node = scene.add_batched_meshes_simple(
            name,
            *mesh,
            batched_wxyzs=np.array([_NO_ROTATION]),
            batched_positions=np.zeros((1, 3)),
            batched_scales=np.ones((1, 3)),
            lod="off",
            opacity=opacity,
            flat_shading=not smooth,
            cast_shadow=False,
            receive_shadow=False,
            visible=False,
        )

    def draw(self, centres: Array, scales: ArrayLike, colours: ArrayLike) -> None:
        kept, node = np.isfinite(centres).all(axis=1), self._node
        node.visible = bool(kept.any())
        if node.visible:
            node.batched_positions = centres[kept]
            node.batched_wxyzs = np.tile(_NO_ROTATION, (int(kept.sum()), 1))
            node.batched_scales = np.broadcast_to(scales, centres.shape)[kept]
            # viser reads batched colours as linear, and all others as sRGB.
            linear = 255 * (np.broadcast_to(colours, centres.shape)[kept] / 255) ** 2.2
            node.batched_colors = linear.astype(np.uint8)


class LineLayer:
    """Line segments, given as [segment, 2, 3], with one colour and one width on the screen."""

    def __init__(self, scene: viser.SceneApi, name: str, colour: Colour, pixels: float) -> None:
        self._node = scene.add_line_segments(
            name, np.zeros((1, 2, 3)), colour, thickness=pixels, thickness_units="screen", visible=False
        )

    def draw(self, segments: Array) -> None:
        kept = np.isfinite(segments).all(axis=(1, 2))
        self._node.visible = bool(kept.any())
        if self._node.visible:
            self._node.points = segments[kept]


class LabelLayer:
    """Text labels. viser draws them glyph by glyph, so no text is read as markup.

    The nodes are named by number and not by their text, because viser reads a node's name as a path.
    """

    def __init__(self, scene: viser.SceneApi, name: str) -> None:
        self._scene, self._name, self._nodes = scene, name, list[viser.LabelHandle]()

    def draw(self, labels: list[tuple[str, Array]]) -> None:
        labels = [(text, position) for text, position in labels if np.isfinite(position).all()]
        for number in range(len(self._nodes), len(labels)):
            name = f"{self._name}/{number}"
            self._nodes.append(self._scene.add_label(name, "", anchor="bottom-center", font_screen_scale=0.8))
        for node, (text, position) in zip(self._nodes, labels, strict=False):
            node.text, node.position, node.visible = text, position, True
        for node in self._nodes[len(labels) :]:
            node.visible = False
