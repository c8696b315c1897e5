"""Links between anchors, and what the tracker's model expects of them."""

from typing import NamedTuple

import numpy as np

from aisleway.arrays import F32, F64, I32, Bool
from aisleway.site.records import Site
from localizers.free_space import FreeSpace, build_free_space
from localizers.obstruction import depth_m
from localizers.radio_model import ANCHOR_HEIGHT_M, FLOOR_LOSS_DB, STOREY_M, RadioModel, mapped_db

_NEAREST_M = 1.0
"""Closer than this, path loss is no longer a straight line."""


class AnchorLinks(NamedTuple):
    """One row for each receiver and emitter, which are places in the site's anchors."""

    receiver: I32
    emitter: I32
    rssi: F64
    """The typical value over the window, as if the emitter advertised the usual strength."""
    readings: F64

    def take(self, rows: Bool) -> "AnchorLinks":
        return AnchorLinks._make(column[rows] for column in self)


class ExpectedLinks(NamedTuple):
    rssi: F64
    decades: F64
    """log10 of the distance."""
    depth_m: F64
    """Of obstacles on the way, where no survey has seen them already."""


class AnchorGeometry:
    def __init__(self, site: Site, model: RadioModel, space: FreeSpace | None = None) -> None:
        self.anchors = [anchor.id for anchor in site.anchors]
        self.sources = model.sources
        self._space = space or build_free_space(site, model)
        self._z = np.array([ANCHOR_HEIGHT_M if anchor.z is None else anchor.z for anchor in site.anchors])

    def expect(self, links: AnchorLinks, moved: tuple[int, F32, F32] | None = None) -> ExpectedLinks:
        """`moved` is an anchor and columns of other places for it; the result then has one row a place."""
        sources = self.sources
        # A survey's map stands for the end whose gain it holds: the receiver if tags were surveyed, else the emitter.
        by_emitter = sources.surveyed[links.emitter] & sources.surveyed_as_emitter[links.emitter]
        by_receiver = sources.surveyed[links.receiver] & ~sources.surveyed_as_emitter[links.receiver]
        near, far = np.where(
            by_emitter & ~by_receiver, (links.emitter, links.receiver), (links.receiver, links.emitter)
        )
        x, y, far_x, far_y = sources.x[near], sources.y[near], sources.x[far], sources.y[far]
        if moved:
            anchor, new_x, new_y = moved
            x, y = np.where(near == anchor, new_x, x), np.where(near == anchor, new_y, y)
            far_x, far_y = np.where(far == anchor, new_x, far_x), np.where(far == anchor, new_y, far_y)
        storeys = sources.floor[far] - sources.floor[near]
        rise_m = self._z[far] - self._z[near] + STOREY_M * storeys
        tile = np.where(by_emitter | by_receiver, sources.tile[near, sources.floor[far]], -1)
        rise_m = np.where(tile >= 0, sources.height_m[near] + STOREY_M * np.abs(storeys), rise_m)  # As it was mapped.
        decades = np.log10(np.maximum(np.sqrt((x - far_x) ** 2 + (y - far_y) ** 2 + rise_m**2), _NEAREST_M))
        rssi = sources.level_db[near, 0] - 10 * sources.exponent[near] * decades - FLOOR_LOSS_DB * np.abs(storeys)
        rssi += mapped_db(sources, tile, far_x, far_y)
        depth = depth_m(self._space, sources.floor[near], x, y, far_x, far_y) * ((tile < 0) & (storeys == 0))
        return ExpectedLinks(rssi, decades, depth.astype(np.float64))
