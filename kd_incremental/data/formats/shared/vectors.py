"""Label Studio's vectors: vertices that each name the one before them, joined by straight lines or Bézier curves."""

from typing import Any

import numpy as np

Vertex = dict[str, Any]
"""One of a region's `vertices`, with its keys in lower case."""
_POINTS_IN_A_CURVE = 32
# Where only one end of a curve has a control point, Label Studio puts the other this far along the straight line.
_DEFAULT_CONTROL_SHARE = 0.3


def segments_of(vertices: list[Vertex]) -> list[np.ndarray]:
    """Returns the points [count, 2] of each segment of an open vector, which may branch."""
    return [_segment(vertices[start], vertices[end]) for start, end in _links(vertices)]


def ring_of(vertices: list[Vertex]) -> np.ndarray:
    """Returns the points [count, 2] around a closed vector. Raises ValueError if it branches or falls apart."""
    next_of = dict(_links(vertices))
    if not next_of:
        return np.zeros((0, 2))
    # The link that closes the ring may be missing. The walk must then begin at the vertex that it would lead to.
    start = min(next_of.keys() - next_of.values(), default=0)
    visited = {start}
    segments = []
    while start in next_of:
        end = next_of.pop(start)
        segments.append(_segment(vertices[start], vertices[end]))
        visited.add(end)
        start = end
    if len(visited) < len(vertices):
        raise ValueError("the vertices of a closed vector do not form one ring")
    return np.concatenate(segments)


def _links(vertices: list[Vertex]) -> list[tuple[int, int]]:
    """Returns the indices of the two ends of each segment. If no vertex names another, they are joined in order."""
    index_of_id = {vertex["id"]: index for index, vertex in enumerate(vertices) if vertex.get("id")}
    links = [
        (index_of_id[vertex["prevpointid"]], index)
        for index, vertex in enumerate(vertices)
        if vertex.get("prevpointid") in index_of_id
    ]
    return links or [(index - 1, index) for index in range(1, len(vertices))]


def _segment(start: Vertex, end: Vertex) -> np.ndarray:
    """Returns points [count, 2] along the line or the cubic Bézier curve between two vertices, with both ends."""
    first = _place(start)
    last = _place(end)
    leaving = start.get("isbezier") and start.get("controlpoint2")
    arriving = end.get("isbezier") and end.get("controlpoint1")
    if not leaving and not arriving:
        return np.array([first, last])
    step = _DEFAULT_CONTROL_SHARE * (last - first)
    second = _place(leaving) if leaving else first + step
    third = _place(arriving) if arriving else last - step
    t = np.linspace(0, 1, _POINTS_IN_A_CURVE)[:, None]
    return (1 - t) ** 3 * first + 3 * (1 - t) ** 2 * t * second + 3 * (1 - t) * t**2 * third + t**3 * last


def _place(point: dict[str, Any]) -> np.ndarray:
    """Returns the x and y of a vertex or a control point."""
    return np.array([float(point["x"]), float(point["y"])])
