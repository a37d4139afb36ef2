"""The paper's idea as a diagram. Nothing here is fitted."""

from typing import Any

import numpy as np
from matplotlib.figure import FigureBase
from matplotlib.lines import Line2D
from matplotlib.patches import Circle
from numpy.typing import ArrayLike, NDArray
from scipy.spatial import ConvexHull

from asae.figures.style import GREY, colour

_EDGES, _DELTA = (58, 122), 0.12  # degrees between which the points lie, and the circles' radius


def _at(degrees: ArrayLike) -> NDArray[np.float64]:
    return np.stack([np.cos(np.radians(degrees)), np.sin(np.radians(degrees))], axis=-1)


def where_atoms_may_lie(panel: FigureBase) -> None:
    """Any two atoms that enclose the points rebuild them exactly. Only the hull's two corners also lie in it."""
    rng, corners = np.random.default_rng(0), _at(_EDGES)
    cloud = _at(rng.uniform(*_EDGES, 260)) * rng.uniform(0.45, 1.15, (260, 1))
    points = np.vstack([cloud, corners])
    nudges = _DELTA * _at([[-10, 150], [-70, 215]])
    sketches = {
        "TopK": ("Free (TopK)\nany enclosing pair will do", _at([[12, 134], [46, 171]])),
        "A-SAE": ("Archetypal (A-SAE)\natoms stay in the hull", np.array([corners, corners])),
        "RA-SAE": ("Relaxed (RA-SAE)\nor within δ of it", corners + nudges),
    }
    runs: dict[str, dict[str, Any]] = {
        "run 1": {"linestyle": "-"},
        "run 2": {"linestyle": ":", "markerfacecolor": "none", "markersize": 8},
    }
    for axis, (method, (title, pairs)) in zip(panel.subplots(1, 3), sketches.items(), strict=True):
        axis.fill(*points[ConvexHull(points).vertices].T, facecolor="#00000008", edgecolor=GREY, linewidth=0.7)
        axis.scatter(*cloud.T, s=2, color="#aaaaaa", linewidths=0)
        for (first, second), style in zip(pairs, runs.values(), strict=True):
            axis.plot(*np.array([first, [0, 0], second]).T, color=colour(method), marker="o", markevery=[0, 2], **style)
        for corner in corners if method == "RA-SAE" else []:
            axis.add_patch(Circle(tuple(corner), _DELTA, color=colour(method), alpha=0.15, linewidth=0))
        axis.set_title(title, y=0.95)
        axis.set(aspect="equal", xlim=(-1.1, 1.1), ylim=(-0.05, 1.3))
        axis.set_axis_off()
    key = [Line2D([], [], color="black", marker="o", label=name, **style) for name, style in runs.items()]
    panel.legend(handles=key, loc="upper right", ncols=2, borderaxespad=0)
