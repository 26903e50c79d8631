"""One look for every picture, and one colour and marker per policy."""

import os
import zlib
from collections.abc import Iterable
from typing import Any

from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure

from beamgym.atomic import atomic_path

# Colours from Paul Tol's and from Okabe and Ito's colour-blind-safe sets. No set has this many, so markers
# and dashes differ too.
_POLICIES = {
    "igs": ("#0072B2", "o", "-"),
    "igs-pf": ("#0072B2", "2", "--"),
    "igs-feedback": ("#56B4E9", "D", "-"),
    "igs-feedback-learned": ("#88CCEE", "D", "--"),
    "igs-instant": ("#332288", "d", ":"),
    "bcu": ("#E69F00", "s", "-"),
    "bcu-paper": ("#DDCC77", "s", "--"),
    "ia-bs": ("#009E73", "^", "-."),
    "bdma": ("#CC79A7", "v", "-"),
    "pretrained": ("#D55E00", "*", "-"),
    "pretrained-1": ("#D55E00", "1", "--"),
    "pretrained-2": ("#D55E00", "2", ":"),
    "rzf-search": ("#882255", "P", "-"),
    "exhaustive": ("#000000", "x", "-"),
    "single-user": ("#777777", "4", ":"),
    "sus": ("#44AA99", "^", ":"),
    "pf-greedy": ("#009E73", "s", "-"),
    "robust-greedy": ("#882255", "o", "--"),
    "greedy-instant": ("#332288", "+", "-"),
    "greedy-pair": ("#999933", "<", "--"),
    "greedy-pair-pf": ("#999933", "3", ":"),
    "max-weight": ("#44AA99", ">", "--"),
    "round-robin": ("#777777", "h", "--"),
    "random": ("#BBBBBB", "p", "--"),
    "optimum": ("#000000", "", "--"),
    "best known": ("#000000", "", ":"),
}
# For users' policies. Keep the colours above far from these: a test measures the distance.
_OTHER_COLOURS = ("#8F00FF", "#22BB00", "#FF33EE", "#5C3A00", "#EE3377", "#005000")
_OTHER_MARKERS = "X8H"


def policy_style(name: str, among: Iterable[str] = ()) -> dict[str, Any]:
    """``color``, ``marker`` and ``linestyle`` for a policy.

    They depend only on its name, unless it is a user's policy whose colour is taken by another one in ``among``.
    """
    style = _POLICIES.get(name) or _other_styles({name, *among} - _POLICIES.keys())[name]
    return dict(zip(("color", "marker", "linestyle"), style, strict=True))


def _other_styles(names: set[str]) -> dict[str, tuple[str, str, str]]:
    styles, free = {}, list[str]()
    for name in sorted(names):
        turn, first = divmod(zlib.crc32(name.encode(errors="replace")), len(_OTHER_COLOURS))
        free = free or list(_OTHER_COLOURS)
        free.remove(colour := _OTHER_COLOURS[first] if _OTHER_COLOURS[first] in free else free[0])
        styles[name] = colour, _OTHER_MARKERS[turn % len(_OTHER_MARKERS)], "-"
    return styles


def plain_label(text: str) -> str:
    """``text`` in a form that matplotlib neither reads as mathematics nor drops from a legend."""
    return ("\u200b" if text.startswith("_") else "") + text.replace("$", r"\$")


def new_figure(width: float = 5.5, height: float = 3.8) -> Figure:
    """A figure, in inches, that needs no display and no pyplot."""
    figure = Figure((width, height), dpi=130, layout="constrained")
    FigureCanvasAgg(figure)
    return figure


def save_figure(figure: Figure, path: str | os.PathLike[str]) -> None:
    """Write the figure atomically, in the format of the suffix."""
    with atomic_path(path) as draft:
        figure.savefig(draft)
