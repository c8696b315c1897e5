"""The records of what `calibrate` and `learn` fit, and their file: gzipped MessagePack with a format version."""

import gzip
import zlib
from pathlib import Path

from msgspec import Struct, field

from aisleway.arrays import F32, I8, I32
from aisleway.errors import InputError, unwritable
from aisleway.files.durable import atomic_write
from aisleway.files.packing import pack_versioned, unpack_versioned
from aisleway.files.text import unreadable
from localizers.interface import Correction
from localizers.mapping.stored import SurveyMaps

MODEL_VERSION = 2
"""The version of a learned model. One from surveys alone is still written as version 1, which release 0.1.0 reads."""
TILE_STEP_DB = 0.5
"""The dB that one unit of a surveyed tile's cell stands for."""

_FORM = "model"


class Tile(Struct):
    """A map of one source's residuals over a part of one floor. Beyond its edge, the edge's values hold."""

    floor: str
    left: float
    bottom: float
    cell_m: float
    cells: I8
    """The grid, indexed by row from the bottom and by column. Each cell has two values in units of TILE_STEP_DB: what
    to add to the RSSI that path loss predicts, and the standard deviation of that."""


class SurveyedSource(Struct):
    """One anchor's surveyed model: RSSI = level_db - 10 × exponent × log10(distance) + the tile's value."""

    name: str
    floor: str
    x: float
    y: float
    level_db: float
    exponent: float
    tiles: list[Tile]
    as_emitter: bool = False
    """True if the survey was mostly of phones hearing this anchor, and False if it was of the anchor hearing tags."""
    learned: bool = False
    """True if walks alone gave the tiles. They then hold what is left after self-calibration, which goes on as it does
    with no survey."""


class Fingerprints(Struct):
    """The survey's unsmoothed readings, as one fingerprint for each place and direction."""

    floors: list[str]
    """The floor ids that `floor` indexes."""
    sources: list[str]
    """The source ids that `source` indexes."""
    floor: I32
    places: F32
    direction: I8
    """Each fingerprint's direction, in quarter turns clockwise from the plan's +y axis, or -1 if it is unknown."""
    counts: I32
    """The number of consecutive rows of `source` and `rssi` that belong to each fingerprint."""
    source: I32
    rssi: I8


class LearningSummary(Struct, frozen=True):
    """What a model learned from walks, and what that gained on walks that it did not learn from."""

    until: int
    """The last tick of the walks that it learned from."""
    walks: int
    seconds: int
    """The total length of those walks."""
    coverage: float
    """The share of the site's free floor that the walks or the survey have mapped, from 0 to 1."""
    error_m: float
    """The estimated mean error with this model, from the tracker's own accuracy radius."""
    unlearned_error_m: float
    """The same estimate on the same walks with nothing learned, as on the site's first day."""


class SurveyModel(Struct):
    """The contents of a model file: everything that was learned from a site's surveys and walks."""

    site: str
    level_db: float
    exponent: float
    """The site-wide path-loss exponent. With `level_db`, it serves the anchors that the survey did not cover."""
    anchors: list[SurveyedSource]
    maps: SurveyMaps = field(default_factory=SurveyMaps)
    fingerprints: Fingerprints | None = None
    learned: LearningSummary | None = None
    """What was learned from walks, or None for a model from surveys alone."""
    correction: Correction | None = None
    """What self-calibration found in the walks. The tracker starts with it, and calibration takes it as its prior."""
    surveyed: "SurveyModel | None" = None
    """The model from surveys that learning began from, if any. Each later run of the learner begins from it again."""


def encode_model(model: SurveyModel) -> bytes:
    """Return the bytes of a model's file. The same model always gives the same bytes."""
    version = MODEL_VERSION if model.learned else 1
    return gzip.compress(pack_versioned(_FORM, version, model), compresslevel=6, mtime=0)


def decode_model(content: bytes) -> SurveyModel:
    """Return the model that `encode_model` wrote. Raise InputError if the bytes are damaged or not a model."""
    try:
        return unpack_versioned(_FORM, MODEL_VERSION, gzip.decompress(content), SurveyModel)
    except (EOFError, gzip.BadGzipFile, zlib.error):
        raise InputError("is not a model from `aisleway calibrate` or `aisleway learn`, or is damaged") from None


def save_model(model: SurveyModel, path: Path) -> None:
    """Write a model file atomically."""
    content = encode_model(model)
    try:
        with atomic_write(path) as unfinished:
            unfinished.write_bytes(content)
    except OSError as error:
        raise unwritable(path, error) from None


def load_model(path: Path) -> SurveyModel:
    """Read a model file. Raise InputError if it is unreadable, damaged or not a model."""
    try:
        return decode_model(path.read_bytes())
    except OSError as error:
        raise unreadable(path, error) from None
    except InputError as error:
        raise InputError(error.cause, path) from None
