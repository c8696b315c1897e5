"""Find anchors that are not where the site says: those whose links fit another place far better."""

from typing import NamedTuple

import numpy as np

from aisleway.arrays import F32, F64, I64
from localizers.calibration.links import AnchorGeometry, AnchorLinks, ExpectedLinks
from localizers.calibration.pooled import DEGREES_OF_FREEDOM, PooledFit, independence

_ALARM = 9.0
"""ln of how much likelier the other place must be."""
_EXPECTED_ALARM = 3.0
"""The same to keep an alarm standing, or to name the other half of a swap."""
_SWAP_CANDIDATES = 3
_LEAST_PARTNERS = 4
_LEAST_MOVE_M = 2.5
_INDEPENDENT_LINKS = 40
"""Neighbours share their shadows, so more links than this add no evidence."""
_GAIN_DB = 6.0
_STRONGEST_LINKS = 6
_AROUND_M = np.array([(x, y) for x in (-4, -2, 0, 2, 4) for y in (-4, -2, 0, 2, 4)], np.float32)
_MOST_EXAMINED = 12
_TYPICAL_COST = 0.55


class Misplacement(NamedTuple):
    anchor: int
    x: float
    y: float
    """Where it seems to be."""
    evidence: float


def find_misplaced(
    links: AnchorLinks, expected: ExpectedLinks, fit: PooledFit, geometry: AnchorGeometry, suspects: list[int]
) -> list[Misplacement]:
    """The anchors that do not fit. `suspects` are those that did not before; only the others' links are evidence."""
    anchors = len(geometry.anchors)
    worth = independence(links, anchors)
    residual = links.rssi - fit.site_part(expected) - fit.receiver_db[links.receiver] - fit.emitter_db[links.emitter]
    surprise = worth * (_cost(residual, fit.variance(links)) - _TYPICAL_COST)
    misfit = np.bincount(links.receiver, surprise, anchors) + np.bincount(links.emitter, surprise, anchors)
    worst = [a for a in np.argsort(-misfit, kind="stable")[:_MOST_EXAMINED].tolist() if misfit[a] > 0]
    places = np.column_stack((geometry.sources.x[:anchors], geometry.sources.y[:anchors]))
    found: dict[int, Misplacement] = {}

    def examine(anchor: int, alarm: float, only_at: int | None = None) -> None:
        others = [other for other in (*suspects, *found) if other != anchor]
        own = (links.receiver == anchor) | (links.emitter == anchor)
        own &= ~np.isin(links.receiver, others) & ~np.isin(links.emitter, others)
        if anchor in found or not own.any():
            return
        tried = places[[only_at]] if only_at is not None else _likely_places(anchor, links.take(own), places, others)
        best = _best_place(anchor, places[anchor], tried, links.take(own), worth[own], fit, geometry)
        if best.evidence > alarm:
            found[anchor] = best

    for anchor in dict.fromkeys((*suspects, *worst)):
        examine(anchor, _EXPECTED_ALARM if anchor in suspects else _ALARM)
    for one in list(found.values()):
        for anchor in _nearest(places, np.array((one.x, one.y)), _SWAP_CANDIDATES).tolist():
            examine(anchor, _EXPECTED_ALARM, only_at=one.anchor)
    return list(found.values())


def _nearest(places: F32, place: F32, count: int) -> I64:
    return np.argsort(np.hypot(*(places - place).T), kind="stable")[:count]


def _likely_places(anchor: int, links: AnchorLinks, places: F32, vacated: list[int]) -> F32:
    """Around its strongest partners, and where other anchors were meant to be."""
    partner = np.where(links.receiver == anchor, links.emitter, links.receiver)
    if len(np.unique(partner)) < _LEAST_PARTNERS:
        return places[vacated]
    strongest = places[np.unique(partner[np.argsort(-links.rssi, kind="stable")[:_STRONGEST_LINKS]])]
    near = _nearest(places, strongest.mean(axis=0), 2 * _STRONGEST_LINKS)
    return np.concatenate((places[vacated], places[near], (strongest[:, None] + _AROUND_M).reshape(-1, 2)))


def _cost(residual: F64, variance: F64) -> F64:
    return (DEGREES_OF_FREEDOM + 1) / 2 * np.log1p(residual**2 / (DEGREES_OF_FREEDOM * variance))


def _best_place(
    anchor: int, stated: F32, tried: F32, links: AnchorLinks, worth: F64, fit: PooledFit, geometry: AnchorGeometry
) -> Misplacement:
    hears = links.receiver == anchor
    rssi = links.rssi - np.where(hears, fit.emitter_db[links.emitter], fit.receiver_db[links.receiver])
    tried = np.vstack((stated, tried))
    residual = rssi - fit.site_part(geometry.expect(links, (anchor, tried[:, :1], tried[:, 1:])))
    variance, cost = fit.variance(links), np.zeros(len(tried))
    for side in (hears, ~hears):  # At each place the anchor may have other gains.
        if side.any():
            gain = np.median(residual[:, side], axis=1, keepdims=True)
            cost += (worth[side] * _cost(residual[:, side] - gain, variance[side])).sum(axis=1)
            cost += 0.5 * (gain[:, 0] / _GAIN_DB) ** 2
    elsewhere = np.hypot(*(tried - stated).T) >= _LEAST_MOVE_M
    best = int(np.argmin(np.where(elsewhere, cost, np.inf)))
    evidence = float(cost[~elsewhere].min() - cost[best]) * min(1.0, _INDEPENDENT_LINKS / worth.sum())
    return Misplacement(anchor, float(tried[best, 0]), float(tried[best, 1]), evidence)
