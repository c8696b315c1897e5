"""The online phase of fingerprinting: the search for the nearest fingerprint, and BluNavi's Wi-Fi vote."""

import numpy as np
from scipy.sparse import csc_array

from aisleway.arrays import F64, I32
from aisleway.errors import InputError
from aisleway.site.records import Site
from localizers.mapping.radio_map import floor_index
from localizers.papers.method import Fix
from localizers.papers.survey_fingerprints import NO_DIRECTION, strongest
from localizers.radio_model import RadioModel
from localizers.survey_model import Fingerprints

NO_SURVEY = "a survey's fingerprints: run `aisleway calibrate`, and give its model with --model"

_UNHEARD_DBM = -100.0
_RUNNERS_UP = 8
_SAME_PLACE_M = 4.0
_FARTHEST_M = 20.0
_BETWEEN_FINGERPRINTS_M = 1.0


class FingerprintIndex:
    """Holds a survey's fingerprints as a sparse matrix, and finds those that best match a device's readings."""

    def __init__(self, site: Site, model: RadioModel, prints: Fingerprints) -> None:
        if not _is_consistent(prints):
            raise InputError("the model is damaged: its fingerprints do not fit together")
        floors = {i: floor_index(site, prints.floors[i]) for i in np.unique(prints.floor).tolist()}
        self._floor = np.array([floors[i] for i in prints.floor.tolist()])
        self._places, self._wifi = prints.places.astype(np.float64), model.wifi
        column = np.array([model.source_index.get(name, -1) for name in prints.sources])[prints.source]
        row, known = np.repeat(np.arange(len(prints.counts)), prints.counts), column >= 0
        self._levels = csc_array(
            (_above_unheard(prints.rssi[known].astype(np.float64)), (row[known], column[known])),
            shape=(len(prints.counts), len(model.wifi)),
        )
        self._squares = self._levels.power(2) @ np.column_stack((~model.wifi, model.wifi)).astype(np.float64)
        self.has_wifi = bool(self._squares[:, 1].any())
        cells = np.column_stack((self._floor, self._places // _SAME_PLACE_M))
        cell = np.unique(cells, axis=0, return_inverse=True)[1]
        self._facing = [
            np.isin(prints.direction, (way, NO_DIRECTION)) | ~np.isin(cell, cell[prints.direction == way])
            for way in range(4)
        ]
        """A mask of the fingerprints to search for each of the four directions.

        Where a place was not surveyed in a direction, all its fingerprints are searched.
        """

    def distances_db(self, source: I32, rssi: F64) -> F64:
        """Return the Euclidean distance to each fingerprint, over the radios (BLE, Wi-Fi) that were heard.

        It is infinite for a fingerprint with no source in common.
        """
        kept = strongest(self._wifi[source].astype(np.int64), rssi)
        source, levels = source[kept], _above_unheard(rssi[kept])
        shared = self._levels[:, source] @ levels
        squares = self._squares[:, np.unique(self._wifi[source]).astype(np.int64)].sum(axis=1)
        return np.where(shared > 0, np.sqrt(np.maximum(squares - 2 * shared + (levels**2).sum(), 0)), np.inf)

    def nearest(self, source: I32, rssi: F64, direction: int, neighbours: int) -> Fix | None:
        """Return the mean position of the nearest fingerprints for this direction, or None if none shares a source."""
        distances = self.distances_db(source, rssi)
        if direction != NO_DIRECTION:
            distances[~self._facing[direction]] = np.inf
        return self._best(distances, neighbours)

    def votes(self, source: I32, rssi: F64, within_db: float) -> F64:
        """Count, for each fingerprint, the heard access points whose RSSI it matches to within `within_db`."""
        wifi = self._wifi[source]
        found = self._levels[:, source[wifi]].tocoo()
        agrees = np.abs(found.data - _above_unheard(rssi[wifi])[found.col]) <= within_db
        return np.bincount(found.row[agrees], minlength=len(self._floor)).astype(np.float64)

    def most_voted(self, source: I32, rssi: F64, within_db: float) -> Fix | None:
        """Return the position of the fingerprint with the most votes, or None if none has a vote."""
        votes = self.votes(source, rssi, within_db)
        return self._best(np.where(votes > 0, -votes, np.inf), 1)

    def _best(self, costs: F64, neighbours: int) -> Fix | None:
        """Return the mean of the lowest-cost fingerprints on the floor of the very best.

        The spread of the runners-up gives the variance.
        """
        ranked = np.argsort(costs, kind="stable")[: max(neighbours, _RUNNERS_UP)]
        if not len(ranked := ranked[np.isfinite(costs[ranked])]):
            return None
        floor = self._floor[ranked[0]]
        here = self._floor[ranked] == floor
        place = self._places[ranked[here][:neighbours]].mean(axis=0)
        away_m = np.where(here, np.minimum(np.hypot(*(self._places[ranked] - place).T), _FARTHEST_M), _FARTHEST_M)
        return Fix(int(floor), place[0], place[1], float((away_m**2).mean()) + _BETWEEN_FINGERPRINTS_M**2)


def _above_unheard(rssi: F64) -> F64:
    return np.maximum(rssi - _UNHEARD_DBM, 1.0)


def _is_consistent(fingerprints: Fingerprints) -> bool:
    count = len(fingerprints.counts)
    return bool(
        fingerprints.floor.shape == fingerprints.direction.shape == (count,)
        and fingerprints.places.shape == (count, 2)
        and fingerprints.source.shape == fingerprints.rssi.shape == (fingerprints.counts.sum(),)
        and (fingerprints.counts > 0).all()
        and ((fingerprints.floor >= 0) & (fingerprints.floor < len(fingerprints.floors))).all()
        and ((fingerprints.source >= 0) & (fingerprints.source < len(fingerprints.sources))).all()
    )
