"""Panels to a PNG, SVG or PDF file."""

from __future__ import annotations

import io
import math
import textwrap
import warnings
from collections.abc import Sequence
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np

from qlest.errors import DeckError, missing_extra, notify
from qlest.report.fonts import families_for
from qlest.report.layout import printable
from qlest.report.panels import Panel, Series

MAX_PANELS = 48
MAX_LEGEND_ENTRIES = 12
_FLAT = 1e-10  # a curve that varies less is a constant, whose rounding noise must not fill the panel
_LEGEND_LINE = 52  # characters, beside the multiplier of an axis
# Without dates and random ids, the same deck draws the same file.
_METADATA: dict[str, dict[str, None]] = {"png": {}, "svg": {"Date": None}, "pdf": {"CreationDate": None}}
# Profiles in sequence fill their panel.
_BESIDE = {"loc": "center left", "bbox_to_anchor": (1, 0.5), "frameon": False, "handlelength": 1}
_STYLE = {"text.parse_math": False, "text.usetex": False, "svg.hashsalt": "qlest", "font.size": 9}


def plot_format(path: Path) -> str:
    """The format that the file's name asks for. Called before a solve, so that a slip costs nothing."""
    kind = path.suffix.lower().lstrip(".")
    if kind not in _METADATA:
        raise DeckError(f"cannot tell how to draw {path.name}", "End the name in .png, .svg or .pdf.")
    if find_spec("matplotlib") is None:
        raise missing_extra("plot", "--plot")
    return kind


def draw(title: str, panels: Sequence[Panel], kind: str) -> bytes:
    import matplotlib.style
    from matplotlib.figure import Figure

    if len(panels) > MAX_PANELS:
        notify(f"the plot shows the first {MAX_PANELS} of {len(panels)} panels.")
        panels = panels[:MAX_PANELS]
    columns = 1 if len(panels) == 1 else 2 if len(panels) <= 12 else 4
    rows = math.ceil(len(panels) / columns)
    size = (7.0, 4.4) if len(panels) == 1 else (4.8 * columns, 3.0 * rows + 0.4)
    fonts = {"font.family": families_for(" ".join([title, *(text for p in panels for text in _texts(p))]))}
    with matplotlib.style.context(["default", _STYLE, fonts]), warnings.catch_warnings():
        warnings.simplefilter("ignore")  # `families_for` has told of any glyph that the fonts lack
        figure = Figure(figsize=size, layout="constrained")
        figure.suptitle(_label(title, 60 * columns))
        for number, panel in enumerate(panels, 1):
            _draw_panel(figure.add_subplot(rows, columns, number), panel)
        content = io.BytesIO()
        figure.savefig(content, format=kind, dpi=130, metadata=_METADATA[kind])
    return content.getvalue()


def _texts(panel: Panel) -> list[str]:
    legend = [series.label for series in panel.series] + ([panel.contours[0]] if panel.contours else [])
    return [panel.title, panel.x_label, panel.y_label, *legend]


def _label(text: str, width: int = 50) -> str:
    return textwrap.fill(printable(text), width, max_lines=2, placeholder=" ...")


def _draw_panel(axes: Any, panel: Panel) -> None:
    from matplotlib import colormaps
    from matplotlib.ticker import FuncFormatter, NullFormatter

    if panel.contours:
        label, x, y, values = panel.contours
        axes.figure.colorbar(axes.contourf(x, y, values, levels=14), ax=axes, label=_label(label))
    else:
        axes.grid(color="0.92")
        axes.set_axisbelow(True)
    groups = list(dict.fromkeys(series.group or series.label for series in panel.series))
    entries, above = [], False
    for series in panel.series:
        rank = groups.index(series.group or series.label)
        colour = (
            colormaps["viridis"](0.9 * rank / max(len(groups) - 1, 1)) if panel.ordered else f"C{rank % 10}"
        )
        artist = _draw_series(axes, series, colour)
        if series.label:
            entries.append((artist, _label(series.label, 30)))
    if len(entries) > 1 or (entries and entries[0][1] != panel.y_label):
        shown = np.unique(np.linspace(0, len(entries) - 1, MAX_LEGEND_ENTRIES).round().astype(int))
        above = sum(len(entries[i][1]) + 6 for i in shown) <= _LEGEND_LINE  # where it hides nothing
        place = (
            {"loc": "lower right", "bbox_to_anchor": (1, 1), "frameon": False, "borderaxespad": 0}
            if above
            else _BESIDE
            if panel.ordered
            else {}
        )
        columns = len(shown) if above else 1 + (len(shown) > 6 and not panel.ordered)
        axes.legend(*zip(*(entries[i] for i in shown), strict=True), fontsize=8, ncols=columns, **place)
    axes.locator_params(axis="x", nbins=6)  # more labels like 0.0025 would run together
    if panel.zero_line:
        axes.axhline(0, color="0.4", linewidth=0.8)
    low, high = axes.dataLim.intervaly
    if not panel.contours and not panel.log_y and 0 <= high - low < _FLAT * abs(high):
        axes.set_ylim(high - abs(high) / 20, high + abs(high) / 20)
    axes.set(xlabel=_label(panel.x_label), ylabel=_label(panel.y_label, 36))
    axes.set_title(_label(panel.title), pad=18 if above else 6)
    for log, set_scale, axis in (
        (panel.log_x, axes.set_xscale, axes.xaxis),
        (panel.log_y, axes.set_yscale, axes.yaxis),
    ):
        if log:
            set_scale("log")
            # The default labels are mathtext, which is switched off.
            axis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
            axis.set_minor_formatter(NullFormatter())


def _draw_series(axes: Any, series: Series, colour: Any) -> Any:
    if series.style == "band":
        return axes.fill_between(series.x, series.y, series.upper, color=colour, alpha=0.2, linewidth=0)
    if series.style == "background":
        return axes.plot(series.x, series.y, "o", color="0.8", markersize=2, zorder=1, rasterized=True)[0]
    if series.style in ("below", "above"):
        marker = "v" if series.style == "below" else "^"
        return axes.plot(series.x, series.y, marker, color=colour, markersize=5, fillstyle="none")[0]
    if series.style == "points":
        many = np.size(series.x) > 300
        size = 1.5 if many else 4
        return axes.plot(series.x, series.y, "o", color=colour, markersize=size, alpha=0.6, rasterized=many)[
            0
        ]
    return axes.plot(series.x, series.y, "--" if series.style == "dashed" else "-", color=colour)[0]
