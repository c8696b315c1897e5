"""Fits candidate models to labelled walks, and tries models on walks."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from msgspec.structs import replace

from aisleway.arrays import F64, I64
from aisleway.site.records import Site
from localizers.calibration.correction import Corrector
from localizers.free_space import build_free_space
from localizers.interface import Correction
from localizers.learning.anchor_maps import learn_anchor_maps
from localizers.learning.grounds import learn_grounds
from localizers.learning.labels import Labels, WalkData
from localizers.learning.misfit import walk_misfits
from localizers.learning.radio_maps import learn_radio_map
from localizers.learning.stays import tabulate_stays
from localizers.radio_model import DEFAULT_EXPONENT, DEFAULT_LEVEL_DB, RadioModel, build_radio_model, has_tiles
from localizers.survey_model import SurveyModel
from streams.learning.labelling import calibrate_on_walks, label_walks, track_walks
from streams.learning.walk_data import split_walks
from streams.learning.walks import Walk, WalkSample

_AT_ONCE_S = 5
_FEW_ANCHORS = 8
"""The number of anchors at once up to which links hardly overdetermine a place. Any warp of the labels then fits as
well as the truth, so labelling with a learned map only lets them drift."""


class Trial(NamedTuple):
    """What a model makes of some walks."""

    labels: list[Labels]
    misfits: F64
    """A row for each walk, as `walk_misfits` gives it."""
    radius_m: F64
    """The mean accuracy radius that each walk would have had live, or NaN if it was never located."""


def empty_model(site: Site) -> SurveyModel:
    """Return a model that knows nothing, and so tracks exactly as no model does."""
    return SurveyModel(site.id, DEFAULT_LEVEL_DB, DEFAULT_EXPONENT, [])


def try_model(
    site: Site, model: RadioModel, correction: Correction | None, walks: Sequence[Walk], seed: int = 0
) -> Trial:
    """Label the walks under the corrected model, and measure how well it then predicts their readings."""
    labels, radius_m = label_walks(site, model, correction, walks, seed)
    data = split_walks(site, model, walks)[0]
    return Trial(labels, walk_misfits(model, build_free_space(site, model), correction, data, labels), radius_m)


def _anchors_at_once(data: Sequence[WalkData]) -> float:
    """Return the mean number of anchors that a device has links with in a few seconds."""
    windows = [np.unique(np.column_stack((walk.links.t // _AT_ONCE_S, walk.links.source)), axis=0) for walk in data]
    return sum(map(len, windows)) / max(sum(len(np.unique(pairs[:, 0])) for pairs in windows), 1)


class CandidateFitter:
    """Fits models to parts of one sample.

    Every fit begins from the survey, or from path loss alone, so that no error builds up from one model to the next.
    What the model in force had learned is kept only where the sample has no walks.
    """

    def __init__(self, site: Site, sample: WalkSample, in_force: SurveyModel) -> None:
        self._site, self._in_force = site, in_force
        self._survey = (in_force.surveyed or empty_model(site)) if in_force.learned else in_force
        self.model_in_force = build_radio_model(site, in_force)
        self.correction_in_force = calibrate_on_walks(site, self.model_in_force, sample.walks, sample.links)
        self._start, self._correction, self._earlier = self.model_in_force, self.correction_in_force, None
        if in_force.learned:
            self._start = build_radio_model(site, self._survey)
            self._correction = calibrate_on_walks(site, self._start, sample.walks, sample.links)
        self.space = build_free_space(site, self._start)
        if in_force.learned and (correction := self.correction_in_force):
            self._earlier = Corrector(self.model_in_force, self.space).corrected(correction)
        self._data, self._names = split_walks(site, self.model_in_force, sample.walks)
        self._walks = sample.walks
        self.can_relabel = bool(in_force.maps.emitters) or _anchors_at_once(self._data) > _FEW_ANCHORS
        """Whether a learned map gives better labels than the model that learning begins from."""

    def first_trial(self, in_force: Trial) -> Trial:
        """Return the labels to learn from at first, given those of the model in force."""
        if self.can_relabel or not self._in_force.learned:
            return in_force
        return try_model(self._site, self._start, self._correction, self._walks)

    def unlearned_radius_m(self, in_force: Trial) -> F64:
        """Return the mean accuracy radius that each walk has with nothing learned, given the model in force's trial."""
        if not self._in_force.learned:
            return in_force.radius_m
        return track_walks(self._site, self._start, self._correction, self._walks)

    def fit(self, chosen: I64, labels: Sequence[Labels]) -> SurveyModel:
        """Return the model that the chosen walks teach. `labels` has an entry for every walk of the sample."""
        site, survey, in_force = self._site, self._survey, self._in_force
        data, own = [self._data[i] for i in chosen], [labels[i] for i in chosen]
        # The map of an anchor that has been moved or removed is dropped.
        is_mapped, row_of = has_tiles(self.model_in_force.sources), site.anchor_index
        anchors = {row_of[a.name]: a for a in in_force.anchors if a.name in row_of and is_mapped[row_of[a.name]]}
        if stays := tabulate_stays(self._start.sources, data, own):
            for one in learn_anchor_maps(site, self._start, self.space, self._correction, stays, self._earlier):
                floors = {tile.floor for tile in one.tiles}
                if old := anchors.get(row_of[one.name]):
                    one.tiles += [tile for tile in old.tiles if tile.floor not in floors]
                anchors[row_of[one.name]] = one
        maps = learn_radio_map(site, survey.maps, in_force.maps, self._names, data, own)
        maps = replace(maps, grounds=learn_grounds(site, in_force.maps.grounds, data, own))
        correction = self._correction
        # With few anchors, the tracker must range as it did for the labels, or it would stray from them by chance.
        if self.can_relabel and correction and correction.radio:
            correction = replace(correction, radio=replace(correction.radio, ranging_exponent=0.0))
        has_survey = bool(survey.anchors or survey.maps.emitters)
        return replace(
            survey,
            site=site.id,
            anchors=list(anchors.values()),
            maps=maps,
            correction=correction,
            surveyed=survey if has_survey else None,
        )
