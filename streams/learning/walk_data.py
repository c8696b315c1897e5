"""Splits sampled walks into what the fits need: links with anchors, scans of other emitters, and magnetic samples."""

from collections.abc import Sequence

import numpy as np

from aisleway.site.records import Site
from localizers.learning.labels import WalkData, WalkLinks, WalkScans
from localizers.radio_model import DEFAULT_LEVEL_DB, RadioModel
from localizers.reckoning.gait import FIELD_ACROSS, FIELD_UP, STEP_S, UNKNOWN, T
from streams.learning.playback import sources_of
from streams.learning.walks import Walk
from streams.stages.records import DEVICE_RECEIVED, WIFI


def split_walks(site: Site, model: RadioModel, walks: Sequence[Walk]) -> tuple[list[WalkData], list[str]]:
    """Return each walk's data, and the ids that its scans' emitters index. The model's own emitters come first.

    An emitter that the model lacks goes by its address, since several beacons may share an id.
    """
    anchors = len(site.anchors)
    names = [""] * len(model.radio_map.radio)
    for name, index in model.source_index.items():
        if index >= anchors:
            names[index - anchors] = name
    new: dict[str, int] = {}
    data = []
    for walk in walks:
        readings, source = walk.readings, sources_of(walk, model)
        t, received = readings.second - readings.age_s, (readings.flags & DEVICE_RECEIVED) > 0
        with_anchor = (source >= 0) & (source < anchors)
        receives = bool(2 * np.count_nonzero(received[with_anchor]) > np.count_nonzero(with_anchor))
        rows = with_anchor & (received == receives)
        advertised_db = np.nan_to_num(readings.tx[rows] - np.float32(DEFAULT_LEVEL_DB))
        advertised_db *= receives & ~model.sources.surveyed[source[rows]]
        links = WalkLinks(t[rows].astype(np.float32), source[rows], readings.rssi[rows] - advertised_db, receives)

        emitter, number = source - anchors, np.zeros(len(walk.names), np.int32)
        for i in np.unique(readings.address[source < 0]).tolist():
            number[i] = new.setdefault(walk.names[i], len(names) + len(new))
        emitter[source < 0] = number[readings.address[source < 0]]
        rows = ~with_anchor & received
        wifi = (readings.flags[rows] & WIFI) > 0
        scans = WalkScans(t[rows].astype(np.float32), readings.second[rows], emitter[rows], readings.rssi[rows], wifi)

        field_ut = walk.steps[:, [FIELD_UP, FIELD_ACROSS]]
        step_t = (walk.step_second - walk.steps[:, T] - STEP_S / 2).astype(np.float32)
        data.append(WalkData(walk.visitor, links, scans, step_t, np.where(field_ut == UNKNOWN, np.nan, field_ut)))
    return data, [*names, *new]
