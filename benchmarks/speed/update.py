"""Times three particle filters on one problem: tags walk in a room, and its 12 anchors hear each once a second.

Each filter holds 1,000 particles, and in an update moves them, weighs them, resamples if it must and gives a position.
The peers have the plain textbook filter, vectorised over particles, and are told the true radio model. Ours also keeps
to the plan, learns the tag's level, tests whether it is lost and estimates its accuracy.
"""

import itertools
from collections.abc import Callable, Iterator
from datetime import UTC, datetime
from typing import Any, NamedTuple

import numpy as np

from aisleway.arrays import F64
from aisleway.site.records import Site
from benchmarks.scenes import open_site
from benchmarks.speed.measuring import Result, Work, costs_us, skip
from gateways.simulator.paths import Walk
from localizers.interface import Observations, TickReadings, TickSteps
from localizers.particles.settings import TrackerSettings
from localizers.particles.state.device import DEVICE
from localizers.particles.tracker import ParticleTracker
from localizers.radio_model import DEFAULT_EXPONENT, DEFAULT_LEVEL_DB, build_radio_model, height_gap_m
from localizers.reckoning.gait import STEP_COLUMNS

PARTICLES = 1000

_ROOM_M = (40.0, 30.0)
_NOISE_DB = 5.0
_TRANSITION = np.kron(np.eye(2), [[1, 1], [0, 1]])
"""The other filters' transition matrix for one second at constant velocity."""
_PROCESS_NOISE = 0.1 * np.kron(np.eye(2), [[1 / 3, 1 / 2], [1 / 2, 1]])
"""The other filters' process covariance for one second, from a noise of 0.1 m²/s³."""
_RESAMPLE_BELOW = TrackerSettings().resample_below * PARTICLES
_SETTLING_S = 5
_PEERS_TAGS = 8


class FilterProblem(NamedTuple):
    """The input that all three filters get, with the true positions to check them against."""

    site: Site
    anchors: F64
    """Each anchor's x, y and height above the tags."""
    truth: F64
    """The true x and y, indexed by second and tag."""
    rssi: F64
    """The readings, indexed by second, tag and anchor."""


Filter = Callable[[FilterProblem, int], Iterator[F64]]
"""A function that runs a filter on one tag of a problem, and yields its position for each second."""


def make_problem(tags: int, seconds: int) -> FilterProblem:
    site, random = open_site(*_ROOM_M, 10), np.random.default_rng(0)
    anchors = np.array([(anchor.x, anchor.y, height_gap_m(anchor.z)) for anchor in site.anchors])
    waypoints = random.uniform(1, np.subtract(_ROOM_M, 1), (tags, 2 + seconds // 4, 2))
    walks = [Walk.from_waypoints("tag", points.tolist(), 0.0, speed_m_s=1.0, pause_s=0) for points in waypoints]
    truth = np.array([walk.at(np.arange(float(seconds))) for walk in walks]).transpose(2, 0, 1)
    expected = _expected_rssi(anchors, *truth.reshape(-1, 2).T).T.reshape(seconds, tags, -1)
    return FilterProblem(site, anchors, truth, random.normal(expected, _NOISE_DB).round())


def _expected_rssi(anchors: F64, x: F64, y: F64) -> F64:
    """Return the RSSI with no noise, with a row per anchor and a column per point."""
    squared = (anchors[:, :1] - x) ** 2 + (anchors[:, 1:2] - y) ** 2 + anchors[:, 2:] ** 2
    expected: F64 = DEFAULT_LEVEL_DB - 5 * DEFAULT_EXPONENT * np.log10(squared)
    return expected


def _prior(random: np.random.Generator) -> F64:
    """Draw the initial particles, as four rows: x, its velocity, y and its velocity."""
    return random.uniform((0, -1, 0, -1), (_ROOM_M[0], 1, _ROOM_M[1], 1), (PARTICLES, 4)).T.copy()


def stone_soup_filter(problem: FilterProblem, tag: int) -> Iterator[F64]:
    """Yield one tag's position for each second, from Stone Soup's particle filter."""
    from stonesoup.models.measurement.nonlinear import NonLinearGaussianMeasurement
    from stonesoup.models.transition.linear import LinearGaussianTimeInvariantTransitionModel
    from stonesoup.predictor.particle import ParticlePredictor
    from stonesoup.resampler.particle import ESSResampler
    from stonesoup.types.array import StateVectors
    from stonesoup.types.detection import Detection
    from stonesoup.types.hypothesis import SingleHypothesis
    from stonesoup.types.state import ParticleState
    from stonesoup.updater.particle import ParticleUpdater

    class PathLoss(NonLinearGaussianMeasurement):  # type: ignore[misc]
        ndim_meas = len(problem.anchors)

        def function(self, state: Any, noise: bool = False, **_: object) -> Any:
            x, _vx, y, _vy = np.asarray(state.state_vector)
            return _expected_rssi(problem.anchors, x, y).view(StateVectors)

    radio = PathLoss(ndim_state=4, mapping=(0, 2), noise_covar=_NOISE_DB**2 * np.eye(len(problem.anchors)))
    # Every step is a second, so it is spared building these matrices anew.
    motion = LinearGaussianTimeInvariantTransitionModel(
        transition_matrix=_TRANSITION, covariance_matrix=_PROCESS_NOISE, seed=tag
    )
    predictor = ParticlePredictor(motion)
    updater = ParticleUpdater(radio, ESSResampler(threshold=_RESAMPLE_BELOW))
    state = ParticleState(
        StateVectors(_prior(np.random.default_rng(tag))),
        log_weight=np.full(PARTICLES, -np.log(PARTICLES)),
        timestamp=datetime.fromtimestamp(0, UTC),
    )
    for second, rssi in enumerate(problem.rssi[:, tag], start=1):
        now = datetime.fromtimestamp(second, UTC)
        state = updater.update(SingleHypothesis(predictor.predict(state, now), Detection(rssi, timestamp=now)))
        # Its own `mean` is slower.
        yield np.asarray(state.state_vector)[::2] @ np.exp(state.log_weight)


def numpy_filter(problem: FilterProblem, tag: int) -> Iterator[F64]:
    """Yield one tag's position for each second, from a textbook particle filter in numpy."""
    random = np.random.default_rng(tag)
    state, log_weight = _prior(random), np.zeros(PARTICLES)
    noise_factor = np.linalg.cholesky(_PROCESS_NOISE)
    for rssi in problem.rssi[:, tag]:
        state = _TRANSITION @ state + noise_factor @ random.standard_normal(state.shape)
        residual = rssi[:, None] - _expected_rssi(problem.anchors, state[0], state[2])
        log_weight -= (residual**2).sum(axis=0) / (2 * _NOISE_DB**2)
        weight = np.exp(log_weight - log_weight.max())
        weight /= weight.sum()
        position = state[::2] @ weight
        if 1 / (weight @ weight) < _RESAMPLE_BELOW:
            parents = np.searchsorted(weight.cumsum(), (random.random() + np.arange(PARTICLES)) / PARTICLES)
            state, log_weight = state[:, np.minimum(parents, PARTICLES - 1)], np.zeros(PARTICLES)
        yield position


def peer_updates(make: Filter, problem: FilterProblem, positions: list[F64]) -> Work:
    """Run another filter as timed work, one second of a few tags per step, and append its results to `positions`."""
    for estimates in zip(*(make(problem, tag) for tag in range(_PEERS_TAGS)), strict=True):
        positions.append(np.array(estimates))
        yield _PEERS_TAGS


def our_updates(problem: FilterProblem, positions: list[F64]) -> Work:
    """Run Aisleway's tracker as timed work, and append its results to `positions`.

    Each step is one second of all the tags in one call, as in the track stage.
    """
    _, tags, anchors = problem.rssi.shape
    settings = TrackerSettings(particles=PARTICLES, fewest_particles=PARTICLES)
    tracker = ParticleTracker(problem.site, build_radio_model(problem.site), settings)
    slots, no_rows = np.arange(tags, dtype=np.int32), np.zeros(tags + 1, np.int32)
    for slot in range(tags):
        tracker.start(slot, slot + 1)
    zeros, never = np.zeros(tags * anchors, np.float32), np.zeros(tags * anchors, np.bool_)
    starts, sources = np.arange(tags + 1, dtype=np.int32) * anchors, np.tile(np.arange(anchors, dtype=np.int32), tags)
    heard = TickReadings(starts, sources, zeros, zeros + np.float32(DEFAULT_LEVEL_DB), zeros, never, never)
    unmapped = TickReadings(no_rows, *(column[:0] for column in heard[1:]))  # type: ignore[arg-type]
    walked = TickSteps(no_rows, np.empty((0, STEP_COLUMNS), np.float32), never[:tags])
    partners = np.zeros((tags, 4), np.float32)
    for tick, rssi in enumerate(problem.rssi.astype(np.float32), start=1):
        found = tracker.step(Observations(tick, slots, heard._replace(rssi=rssi.ravel()), unmapped, walked, partners))
        positions.append(np.column_stack((found.x, found.y)))
        yield tags
    if (tracker.save(slots)["devices"].view(DEVICE)["count"] != PARTICLES).any():
        raise RuntimeError(f"the tracker did not keep {PARTICLES} particles, so the comparison is void")


def endless_stone_soup() -> Work:
    """Return Stone Soup's updates as work that never ends, to time other work against."""
    problem = make_problem(_PEERS_TAGS, 300)
    runs = (peer_updates(stone_soup_filter, problem, []) for _ in itertools.count())
    return skip(itertools.chain.from_iterable(runs), _SETTLING_S)


def update_vs_stonesoup(tags: int = 200, seconds: int = 300) -> Result:
    """Measure how many times faster Aisleway's update is than Stone Soup's."""
    problem = make_problem(tags, seconds)
    positions: dict[str, list[F64]] = {"aisleway": [], "stonesoup": [], "numpy": []}
    sides = {
        "aisleway": our_updates(problem, positions["aisleway"]),
        "stonesoup": peer_updates(stone_soup_filter, problem, positions["stonesoup"]),
        "numpy": peer_updates(numpy_filter, problem, positions["numpy"]),
    }
    cost = costs_us({name: skip(work, _SETTLING_S) for name, work in sides.items()})
    details = {f"{name}_us": us for name, us in cost.items()} | {"vs_numpy": cost["numpy"] / cost["aisleway"]}
    for name, found in positions.items():
        misses = np.array(found)[_SETTLING_S:, :_PEERS_TAGS] - problem.truth[_SETTLING_S:, :_PEERS_TAGS]
        details[f"{name}_error_m"] = float(np.linalg.norm(misses, axis=2).mean())
    return Result(cost["stonesoup"] / cost["aisleway"], details)
