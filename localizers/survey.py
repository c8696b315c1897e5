"""Fits a model to a survey, which is a set of readings whose true places are known.

The model has a path-loss line for the site, a map of residuals for each anchor, and maps of all the other emitters that
phones heard.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from aisleway.arrays import F64, I32, Bool
from aisleway.site.records import Site
from localizers.mapping.ground import MagneticSamples
from localizers.mapping.survey_readings import EmitterReadings, fit_maps
from localizers.papers.survey_fingerprints import SurveyStops, gather_fingerprints
from localizers.radio_model import DEFAULT_EXPONENT, DEFAULT_LEVEL_DB, FLOOR_LOSS_DB, STOREY_M, build_radio_model
from localizers.residual_map import average_residuals, fit_shadowing, lower_where_silent, render_tile
from localizers.survey_model import SurveyedSource, SurveyModel

_POINT_NOISE_DB = 4.0
"""The standard deviation of one point's mean RSSI about the path-loss line."""
_EXPONENT_PRIOR = 0.5
"""The prior standard deviation of the path-loss exponent."""
_LEVEL_PRIOR_DB = 10.0
"""The prior standard deviation of the RSSI at 1 m."""


class AnchorReadings(NamedTuple):
    """A survey's readings between devices and anchors, one per row, each with the device's true floor and place."""

    source: I32
    floor: I32
    places: F64
    rssi: F64
    device_received: Bool


class Survey(NamedTuple):
    """The readings and magnetic samples of a survey, labelled with their true places."""

    anchor_readings: AnchorReadings
    names: list[str]
    """The ids that the device, emitter and address columns of the emitter readings index."""
    emitter_readings: EmitterReadings
    magnetic_samples: MagneticSamples
    stops: SurveyStops
    """The places and directions for which fingerprints are gathered."""
    anchor_reading_stops: I32
    """The row of `stops` at which each anchor reading was taken."""
    emitter_reading_stops: I32
    """The row of `stops` at which each emitter reading was taken."""


def fit_path_loss(decades: F64, rssi: F64) -> tuple[float, float]:
    """Fit rssi = level - 10 × exponent × decades, and return the level and exponent, shrunk toward the defaults.

    `decades` is log10 of each distance in metres.
    """
    design = np.column_stack((np.ones(len(decades)), -10 * decades)) / _POINT_NOISE_DB
    precision = np.diag((_LEVEL_PRIOR_DB**-2, _EXPONENT_PRIOR**-2))
    evidence = design.T @ rssi / _POINT_NOISE_DB + precision @ (DEFAULT_LEVEL_DB, DEFAULT_EXPONENT)
    level_db, exponent = np.linalg.solve(design.T @ design + precision, evidence)
    return float(level_db), float(exponent)


def fit_survey(site: Site, survey: Survey, on_progress: Callable[[float], None] = lambda _: None) -> SurveyModel:
    """Fit the whole model. `on_progress` is called with each fraction of the work that is done, and these sum to 1."""
    anchor_fraction = len(survey.anchor_readings.rssi) / max(
        len(survey.anchor_readings.rssi) + len(survey.emitter_readings.rssi), 1
    )
    model = fit_anchors(site, survey.anchor_readings, lambda done: on_progress(done * anchor_fraction))
    model.maps = fit_maps(site, *survey[1:4], on_floor=lambda: on_progress((1 - anchor_fraction) / len(site.floors)))
    mapped = {name: len(site.anchors) + i for i, name in enumerate(model.maps.emitters)}
    known, readings = np.array([mapped.get(name, -1) for name in survey.names], np.int32), survey.emitter_readings
    emitter = np.where(known[readings.address] >= 0, known[readings.address], known[readings.emitter])
    model.fingerprints = gather_fingerprints(
        site,
        model.maps,
        survey.stops,
        np.concatenate((survey.anchor_reading_stops, survey.emitter_reading_stops)),
        np.concatenate((survey.anchor_readings.source, emitter)),
        np.concatenate((survey.anchor_readings.rssi, readings.rssi), dtype=np.float32),
    )
    return model


def fit_anchors(
    site: Site, readings: AnchorReadings, on_progress: Callable[[float], None] = lambda _: None
) -> SurveyModel:
    """Fit the site's path-loss line, and a tile of residuals for each anchor on each floor where it has readings."""
    if not len(readings.rssi):
        return SurveyModel(site.id, DEFAULT_LEVEL_DB, DEFAULT_EXPONENT, [])
    sources = build_radio_model(site).sources
    keys = readings.source.astype(np.int64) * len(site.floors) + readings.floor
    order = np.argsort(keys, kind="stable")
    groups, starts = np.unique(keys[order], return_index=True)
    points, decades = {}, {}
    for key, rows in zip(groups.tolist(), np.split(order, starts[1:]), strict=True):
        anchor, floor = pair = divmod(key, len(site.floors))
        storeys = abs(floor - int(sources.floor[anchor]))
        points[pair] = average_residuals(readings.places[rows], readings.rssi[rows] + FLOOR_LOSS_DB * storeys)
        across = np.hypot(*(points[pair].places - (sources.x[anchor], sources.y[anchor])).T)
        decades[pair] = np.log10(np.hypot(across, sources.height_m[anchor] + STOREY_M * storeys))
    level_db, exponent = fit_path_loss(
        np.concatenate(list(decades.values())), np.concatenate([one.residual_db for one in points.values()])
    )
    for pair, one in points.items():
        one.residual_db[:] -= level_db - 10 * exponent * decades[pair]
    shadowing = fit_shadowing(list(points.values()))
    on_progress(0.3)
    anchors = [SurveyedSource(a.id, a.floor, a.x, a.y, level_db, exponent, []) for a in site.anchors]
    visited = {
        floor: KDTree(np.concatenate([one.places for (_, own), one in points.items() if own == floor]))
        for floor in {floor for _, floor in points}
    }
    for (anchor, floor), one in points.items():
        tile = render_tile(one, shadowing, site.floors[floor].id)
        anchors[anchor].tiles.append(lower_where_silent(tile, one.places, visited[floor]))
        on_progress(0.7 / len(points))
    emitted = np.bincount(readings.source, readings.device_received - 0.5, len(anchors)) > 0
    for surveyed, as_emitter in zip(anchors, emitted.tolist(), strict=True):
        surveyed.as_emitter = as_emitter
    return SurveyModel(site.id, level_db, exponent, [anchor for anchor in anchors if anchor.tiles])
