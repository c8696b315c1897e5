"""Draws the picture for `evaluate --plot`: tracks on each floor's plan, and the distribution of errors."""

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path

import numpy as np
import shapely
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from shapely.plotting import patch_from_polygon

from aisleway.arrays import F64
from aisleway.errors import InputError
from aisleway.messages import Position
from aisleway.site.records import Floor, Site
from aisleway.site.truth import TruthRow

_MAX_DEVICES_PER_FLOOR = 20
_PANELS_PER_ROW = 3
_COLOURS = 10
"""The number of colours in Matplotlib's default cycle. Further methods are drawn dashed."""


def draw_evaluation(
    site: Site, truth: Sequence[TruthRow], results: Mapping[str, tuple[Sequence[Position], F64]], path: Path
) -> None:
    """Write the plot to `path`, in the format that its suffix names.

    `results` maps each method's name to its positions and its errors in metres. The plans show the tracks of the first
    method only.
    """
    floors = [floor for floor in site.floors if any(row.floor == floor.id for row in truth)]
    columns = min(len(floors) + 1, _PANELS_PER_ROW)
    rows = -(-(len(floors) + 1) // columns)
    figure = Figure(figsize=(7 * columns, 6 * rows), layout="constrained")
    method, (positions, _) = next(iter(results.items()))
    for panel, floor in enumerate(floors, start=1):
        axes = figure.add_subplot(rows, columns, panel)
        _draw_plan(axes, site, floor)
        estimated = _tracks(positions, floor)
        for number, (device, track) in enumerate(list(_tracks(truth, floor).items())[:_MAX_DEVICES_PER_FLOOR]):
            axes.plot(*np.array(track).T, color=f"C{number}", linewidth=4, alpha=0.3)
            axes.plot(*np.array(estimated[device]).reshape(-1, 2).T, ".-", color=f"C{number}", linewidth=0.8, ms=3)
        axes.set_title(f"Floor {floor.id}: truth (wide) and {method} (thin)", parse_math=False)
    _draw_errors(figure.add_subplot(rows, columns, len(floors) + 1), results)
    try:
        figure.savefig(path, dpi=110, format=path.suffix[1:] or "png")
    except (OSError, ValueError) as error:
        raise InputError(f"cannot be written: {error}", path) from None


def _tracks(rows: Iterable[TruthRow | Position], floor: Floor) -> defaultdict[str, list[tuple[float, float]]]:
    """Return each device's (x, y) points on `floor`."""
    tracks = defaultdict(list)
    for row in rows:
        if row.floor == floor.id:
            tracks[row.device].append((row.x, row.y))
    return tracks


def _draw_plan(axes: Axes, site: Site, floor: Floor) -> None:
    for kind, fill in (("outline", "white"), ("obstacle", "0.88")):
        for geometry in floor.plan.geometries(kind):
            for polygon in shapely.get_parts(geometry):
                axes.add_patch(patch_from_polygon(polygon, facecolor=fill, edgecolor="0.6", linewidth=0.5))
    for geometry in floor.plan.geometries("wall"):
        for line in shapely.get_parts(geometry):
            axes.plot(*shapely.get_coordinates(line).T, color="0.4", linewidth=1.5)
    anchors = [anchor for anchor in site.anchors if anchor.floor == floor.id]
    axes.plot([a.x for a in anchors], [a.y for a in anchors], "^", color="0.2", markersize=4)
    axes.set(aspect="equal", xlabel="x (m)", ylabel="y (m)")


def _draw_errors(axes: Axes, results: Mapping[str, tuple[Sequence[Position], F64]]) -> None:
    """Draw the cumulative distribution of each method's errors."""
    for number, (method, (_, errors)) in enumerate(results.items()):
        style = "-" if number < _COLOURS else "--"
        axes.ecdf(errors, label=f"{method}: mean {errors.mean():.2f} m", linestyle=style)
    largest_m = max(float(np.quantile(errors, 0.99)) for _, errors in results.values())
    axes.set(xlim=(0, largest_m * 1.1), xlabel="error (m)", ylabel="share of samples", title="Errors")
    axes.grid(alpha=0.3)
    axes.legend(loc="lower right")
