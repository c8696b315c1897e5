"""The links between anchors, and the RSSI that the tracker's model predicts for them."""

from typing import NamedTuple

import numpy as np

from aisleway.arrays import F32, F64, I32, Bool
from aisleway.site.records import Site
from localizers.free_space import FreeSpace, build_free_space
from localizers.obstruction import depth_m
from localizers.radio_model import ANCHOR_HEIGHT_M, FLOOR_LOSS_DB, STOREY_M, RadioModel, mapped_db

_NEAREST_M = 1.0
"""The shortest length that a link is taken to have. Below it, path loss is not linear in the log of distance."""


class AnchorLinks(NamedTuple):
    """The measured links between anchors, one per row. `receiver` and `emitter` index the site's anchors."""

    receiver: I32
    emitter: I32
    rssi: F64
    """Each link's typical RSSI over the window, adjusted as if the emitter advertised the usual strength."""
    readings: F64
    """The number of readings behind each link's RSSI."""

    def take(self, rows: Bool) -> "AnchorLinks":
        """Return the links that a mask selects."""
        return AnchorLinks._make(column[rows] for column in self)


class ExpectedLinks(NamedTuple):
    """The uncorrected model's predictions for some links between anchors."""

    rssi: F64
    decades: F64
    """log10 of each link's length in metres."""
    depth_m: F64
    """The depth of obstacles on each link. It is 0 between floors, and where a survey's map already includes them."""


class AnchorGeometry:
    """Predicts the links between a site's anchors from their places, the plan and the radio model."""

    def __init__(self, site: Site, model: RadioModel, space: FreeSpace | None = None) -> None:
        self.anchors = [anchor.id for anchor in site.anchors]
        self.sources = model.sources
        self._space = space or build_free_space(site, model)
        self._z = np.array([ANCHOR_HEIGHT_M if anchor.z is None else anchor.z for anchor in site.anchors])

    def expect(self, links: AnchorLinks, moved: tuple[int, F32, F32] | None = None) -> ExpectedLinks:
        """Return the model's predictions for these links.

        `moved` is an anchor's index, and column vectors of other x and y to try for it. The result then has one row for
        each of those places.
        """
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
