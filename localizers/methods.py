"""The methods that `--method` can name."""

from collections.abc import Callable

from aisleway.errors import InputError
from aisleway.site import Site
from aisleway.tables import suggestion
from localizers.interface import Localizer
from localizers.particles.tracker import ParticleTracker
from localizers.radio_model import RadioModel

DEFAULT_METHOD = "default"

Maker = Callable[[Site, RadioModel], Localizer]

METHODS: dict[str, Maker] = {DEFAULT_METHOD: ParticleTracker}


def make_localizer(method: str | Maker, site: Site, model: RadioModel) -> Localizer:
    if not isinstance(method, str):
        return method(site, model)
    if method not in METHODS:
        raise InputError(f"unknown method {method!r}; {suggestion(method, list(METHODS))}")
    return METHODS[method](site, model)
