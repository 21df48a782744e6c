"""Figures as pictures, for a page or a file."""

import base64
import io
from collections.abc import Iterable

import matplotlib
from matplotlib.figure import Figure

from calibration.display import Pictures

_MARGINS = {"left": 0.16, "right": 0.96, "bottom": 0.16, "top": 0.9}
_LABEL_ROOM, _DIGIT_WIDTH = 0.075, 0.02  # as shares of the figure's width


def pictures(title: str, figures: Iterable[Figure], is_wide: bool = False) -> Pictures:
    return Pictures(title, [(figure.axes[0].get_title("left"), _svg(figure)) for figure in figures], is_wide)


def png(figure: Figure) -> bytes:
    picture = io.BytesIO()
    figure.savefig(picture, format="png", dpi=100)
    return picture.getvalue()


def _svg(figure: Figure) -> str:
    drawing = io.BytesIO()
    if len(figure.axes) == 1:  # a layout engine would draw it twice, and measure every label
        figure.set_layout_engine(None)
        axes = figure.axes[0]
        digits = max(map(len, axes.yaxis.get_major_formatter().format_ticks(list(axes.get_yticks()))))
        left = max(_MARGINS["left"], _LABEL_ROOM + _DIGIT_WIDTH * digits)
        figure.subplots_adjust(**_MARGINS | {"left": left})
        axes.xaxis.set_label_coords(0.5, -0.13)
        axes.yaxis.set_label_coords(0.04, 0.53, figure.transFigure)
    with matplotlib.rc_context({"svg.fonttype": "none", "svg.hashsalt": ""}):
        figure.savefig(drawing, format="svg", dpi=200, metadata=dict.fromkeys(["Creator", "Date", "Format", "Type"]))
    return base64.b64encode(drawing.getvalue()).decode()
