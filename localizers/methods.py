"""Lists the localization methods that `--method` can name, and builds each with the settings that a site gives it."""

from collections.abc import Callable, Mapping
from importlib import import_module
from typing import Any

import msgspec

from aisleway.errors import InputError
from aisleway.files.tables import suggestion
from aisleway.site.records import Site
from localizers.interface import Localizer
from localizers.papers.method import Method, MethodSettings, NotApplicableError, Positive, Share
from localizers.particles.settings import TrackerSettings
from localizers.particles.tracker import ParticleTracker
from localizers.radio_model import RadioModel

DEFAULT_METHOD = "default"

Maker = Callable[[Site, RadioModel], Localizer]
"""A function that builds a localizer. It can be passed wherever a method's name can."""

_PAPERS = {
    "nearest": "proximity.Nearest",
    "beacon-pair": "proximity.BeaconPair",
    "graph-filter": "graph_filter.GraphFilter",
    "trilateration": "trilateration.Trilateration",
    "markov-grid": "markov.MarkovGrid",
    "mcl": "markov.MonteCarlo",
    "fingerprint": "fingerprint.Fingerprint",
    "kalman": "kalman.Kalman",
    "collaborative": "collaborative.Collaborative",
    "blunavi": "blunavi.BluNavi",
}
"""The module and class in `localizers.papers` of each paper's method. A module is imported only when it is needed."""
METHODS = (DEFAULT_METHOD, *_PAPERS)

_TRACKER_DEFAULTS = TrackerSettings()


class DefaultSettings(MethodSettings, frozen=True):
    """The default tracker's settings that site.yaml can change: those that depend on the building and its people."""

    noise_db: Positive = _TRACKER_DEFAULTS.noise_db
    max_speed_m_s: Positive = _TRACKER_DEFAULTS.max_speed_m_s
    turn_rate: Share = _TRACKER_DEFAULTS.turn_rate
    stop_rate: Share = _TRACKER_DEFAULTS.stop_rate


def make_localizer(method: str | Maker, site: Site, model: RadioModel) -> Localizer:
    """Build a method's localizer. Raise NotApplicableError if the site or the model lacks what the method needs."""
    if not isinstance(method, str):
        return method(site, model)
    check_settings(site)
    if method == DEFAULT_METHOD:
        return ParticleTracker(site, model, tracker_settings(site))
    return _paper_class(method)(method, site, model, settings_of(method, site))


def tracker_settings(site: Site) -> TrackerSettings:
    """Return the default tracker's settings, with the site's overrides applied."""
    return _TRACKER_DEFAULTS._replace(**msgspec.structs.asdict(settings_of(DEFAULT_METHOD, site)))


def require_steps(method: str, has_motion: Callable[[], bool]) -> None:
    """Raise NotApplicableError if the method needs steps and the input has no motion messages.

    This is for recorded input, which can be searched beforehand. `has_motion` is called only if the method needs steps.
    """
    if method != DEFAULT_METHOD and _paper_class(method).needs_steps and not has_motion():
        raise NotApplicableError(method, "steps, and no device in the recordings sends `imu` or `steps` messages")


def check_settings(site: Site) -> None:
    """Raise InputError if site.yaml's `methods` has an unknown method, an unknown setting or an unusable value."""
    for method, _ in site.method_settings:
        if method not in METHODS:
            raise InputError(f"site.yaml: methods: unknown method {method!r}; {suggestion(method, METHODS)}")
        settings_of(method, site)


def settings_of(method: str, site: Site) -> MethodSettings:
    """Return a method's settings with the site's overrides applied. Raise InputError if an override is invalid."""
    kind = DefaultSettings if method == DEFAULT_METHOD else _paper_class(method).settings_kind
    given = dict(dict(site.method_settings).get(method, ()))
    for name in given:
        if name not in kind.__struct_fields__:
            advice = suggestion(name, kind.__struct_fields__)
            raise InputError(f"site.yaml: methods: {method} has no setting {name!r}; {advice}")
    try:
        return msgspec.convert(given, kind, strict=False)
    except msgspec.ValidationError as error:
        wanted, _, name = str(error).replace("`", "").partition(" - at $.")
        raise InputError(f"site.yaml: methods: {name} of {method} cannot be used: {wanted.lower()}") from None


def search_grid(method: str) -> Mapping[str, tuple[float, ...]]:
    """Return the values that `tune` tries for each of a method's settings."""
    if method != DEFAULT_METHOD:
        return _paper_class(method).grid
    factors = (0.7, 1.0, 1.4)
    return {
        n: tuple(round(getattr(_TRACKER_DEFAULTS, n) * f, 3) for f in factors)
        for n in DefaultSettings.__struct_fields__
    }


def _paper_class(method: str) -> type[Method[Any, Any]]:
    if method not in _PAPERS:
        raise InputError(f"unknown method {method!r}; {suggestion(method, METHODS)}")
    module, name = _PAPERS[method].split(".")
    kind: type[Method[Any, Any]] = getattr(import_module(f"localizers.papers.{module}"), name)
    return kind
