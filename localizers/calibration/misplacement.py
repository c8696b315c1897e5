"""Finds anchors that are not where the site says, because their links fit another place far better."""

from typing import NamedTuple

import numpy as np

from aisleway.arrays import F32, F64, I64
from localizers.calibration.links import AnchorGeometry, AnchorLinks, ExpectedLinks
from localizers.calibration.pooled import DEGREES_OF_FREEDOM, PooledFit, link_weights

_THRESHOLD = 9.0
"""The log likelihood ratio in favour of another place above which an anchor is reported as misplaced."""
_SUSPECT_THRESHOLD = 3.0
"""The lower log likelihood ratio that keeps an anchor reported, or reports the other anchor of a swapped pair."""
_SWAP_CANDIDATES = 3
"""The number of anchors near a misplaced one's apparent place that are tested for having been swapped with it."""
_MIN_NEIGHBOURS = 4
"""The number of other anchors that an anchor must have links with before new places are searched for it."""
_MIN_MOVE_M = 2.5
"""The least distance from its stated place at which an anchor counts as being elsewhere."""
_INDEPENDENT_LINKS = 40
"""The number of links beyond which more add no evidence, because neighbouring links share their shadowing."""
_GAIN_DB = 6.0
"""The prior standard deviation of an anchor's gain."""
_STRONGEST_LINKS = 6
_AROUND_M = np.array([(x, y) for x in (-4, -2, 0, 2, 4) for y in (-4, -2, 0, 2, 4)], np.float32)
_MAX_EXAMINED = 12
_TYPICAL_COST = 0.55
"""The cost of a typical link that fits. Only anchors whose links cost more on average are examined."""


class Misplacement(NamedTuple):
    """An anchor, by its index, and the place where it seems to be."""

    anchor: int
    x: float
    y: float
    evidence: float
    """The log likelihood ratio of that place over the stated one."""


def find_misplaced(
    links: AnchorLinks, expected: ExpectedLinks, fit: PooledFit, geometry: AnchorGeometry, suspects: list[int]
) -> list[Misplacement]:
    """Return the anchors whose links fit another place far better than their stated one.

    `suspects` are the anchors that were misplaced at the last check. Their links are not evidence about any other.
    """
    anchors = len(geometry.anchors)
    weight = link_weights(links, anchors)
    residual = (
        links.rssi - fit.rssi_without_gains(expected) - fit.receiver_db[links.receiver] - fit.emitter_db[links.emitter]
    )
    excess_cost = weight * (_cost(residual, fit.variance(links)) - _TYPICAL_COST)
    misfit = np.bincount(links.receiver, excess_cost, anchors) + np.bincount(links.emitter, excess_cost, anchors)
    worst = [a for a in np.argsort(-misfit, kind="stable")[:_MAX_EXAMINED].tolist() if misfit[a] > 0]
    places = np.column_stack((geometry.sources.x[:anchors], geometry.sources.y[:anchors]))
    found: dict[int, Misplacement] = {}

    def examine(anchor: int, threshold: float, only_at: int | None = None) -> None:
        others = [other for other in (*suspects, *found) if other != anchor]
        own = (links.receiver == anchor) | (links.emitter == anchor)
        own &= ~np.isin(links.receiver, others) & ~np.isin(links.emitter, others)
        if anchor in found or not own.any():
            return
        tried = places[[only_at]] if only_at is not None else _likely_places(anchor, links.take(own), places, others)
        best = _best_place(anchor, places[anchor], tried, links.take(own), weight[own], fit, geometry)
        if best.evidence > threshold:
            found[anchor] = best

    for anchor in dict.fromkeys((*suspects, *worst)):
        examine(anchor, _SUSPECT_THRESHOLD if anchor in suspects else _THRESHOLD)
    for one in list(found.values()):
        for anchor in _nearest(places, np.array((one.x, one.y)), _SWAP_CANDIDATES).tolist():
            examine(anchor, _SUSPECT_THRESHOLD, only_at=one.anchor)
    return list(found.values())


def _nearest(places: F32, place: F32, count: int) -> I64:
    return np.argsort(np.hypot(*(places - place).T), kind="stable")[:count]


def _likely_places(anchor: int, links: AnchorLinks, places: F32, vacated: list[int]) -> F32:
    """Return places to try for an anchor: around those that it has its strongest links with, and other anchors'
    places."""
    neighbour = np.where(links.receiver == anchor, links.emitter, links.receiver)
    if len(np.unique(neighbour)) < _MIN_NEIGHBOURS:
        return places[vacated]
    strongest = places[np.unique(neighbour[np.argsort(-links.rssi, kind="stable")[:_STRONGEST_LINKS]])]
    near = _nearest(places, strongest.mean(axis=0), 2 * _STRONGEST_LINKS)
    return np.concatenate((places[vacated], places[near], (strongest[:, None] + _AROUND_M).reshape(-1, 2)))


def _cost(residual: F64, variance: F64) -> F64:
    """Return the negative log likelihood of each residual under a Student's t distribution, up to a constant."""
    return (DEGREES_OF_FREEDOM + 1) / 2 * np.log1p(residual**2 / (DEGREES_OF_FREEDOM * variance))


def _best_place(
    anchor: int, stated: F32, tried: F32, links: AnchorLinks, weight: F64, fit: PooledFit, geometry: AnchorGeometry
) -> Misplacement:
    """Return the place among `tried`, away from the stated one, that best fits an anchor's links."""
    hears = links.receiver == anchor
    rssi = links.rssi - np.where(hears, fit.emitter_db[links.emitter], fit.receiver_db[links.receiver])
    tried = np.vstack((stated, tried))
    residual = rssi - fit.rssi_without_gains(geometry.expect(links, (anchor, tried[:, :1], tried[:, 1:])))
    variance, cost = fit.variance(links), np.zeros(len(tried))
    for side in (hears, ~hears):  # At each place the anchor may have other gains.
        if side.any():
            gain = np.median(residual[:, side], axis=1, keepdims=True)
            cost += (weight[side] * _cost(residual[:, side] - gain, variance[side])).sum(axis=1)
            cost += 0.5 * (gain[:, 0] / _GAIN_DB) ** 2
    elsewhere = np.hypot(*(tried - stated).T) >= _MIN_MOVE_M
    best = int(np.argmin(np.where(elsewhere, cost, np.inf)))
    evidence = float(cost[~elsewhere].min() - cost[best]) * min(1.0, _INDEPENDENT_LINKS / weight.sum())
    return Misplacement(anchor, float(tried[best, 0]), float(tried[best, 1]), evidence)
