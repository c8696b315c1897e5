"""Builds everything that a track stage needs of one radio model. This is the slow part of taking up a model."""

from collections.abc import Callable

from aisleway.arrays import F32, I32
from aisleway.site.records import Site
from localizers.methods import Maker, make_localizer
from localizers.particles.tracker import ParticleTracker
from localizers.radio_model import RadioModel
from streams.stages.model_digest import model_digest
from streams.stages.track.carry_over import trust_only
from streams.stages.track.sampling import Sampler


class PreparedLocalizer:
    """A localizer with no devices yet, and what else depends on its model. It serves one track stage, once."""

    def __init__(self, site: Site, model: RadioModel, method: str | Maker) -> None:
        self.digest = model_digest(model)
        self.source_index = model.source_index
        self.localizer = make_localizer(method, site, model)
        levels = getattr(self.localizer, "levels", None)
        self.levels: Callable[[I32], F32] | None = levels if callable(levels) else None
        """The function that gives the levels of the devices in some slots, if the localizer learns levels."""
        # The papers' methods learn no levels, and keep to the calibration that their authors gave them.
        self.sampler = Sampler(model.sources) if self.levels and site.calibration == "pooled" else None

    def trace_obstacles(self) -> None:
        """Have the tracker trace its obstruction tiles now, and not in the first tick whose correction needs them."""
        if isinstance(self.localizer, ParticleTracker):
            self.localizer.correct(trust_only(None, obstacle_db_per_m=1.0))
            self.localizer.correct(trust_only(None))
