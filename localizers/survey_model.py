"""What `calibrate` learns from surveys, and the file that holds it: gzipped MessagePack with a format version."""

import gzip
import zlib
from pathlib import Path

from msgspec import Struct, field

from aisleway.arrays import F32, I8, I32
from aisleway.errors import InputError, unwritable
from aisleway.files.durable import atomic_write
from aisleway.files.packing import pack_versioned, unpack_versioned
from aisleway.files.text import unreadable
from localizers.mapping.stored import SurveyMaps

MODEL_VERSION = 1
TILE_STEP_DB = 0.5

_FORM = "model"


class Tile(Struct):
    """A map of one source over a part of one floor. Beyond its edge, the edge's values hold."""

    floor: str
    left: float
    bottom: float
    cell_m: float
    cells: I8
    """Rows from the bottom, columns, then two values in steps of TILE_STEP_DB: what to add to the source's path loss,
    and how far that may be off."""


class SurveyedSource(Struct):
    """RSSI = level_db - 10 × exponent × log10(distance) + the tile's value."""

    name: str
    floor: str
    x: float
    y: float
    level_db: float
    exponent: float
    tiles: list[Tile]
    as_emitter: bool = False
    """Phones heard it in the survey, rather than it hearing tags."""


class Fingerprints(Struct):
    """What the survey heard, unsmoothed: one print for each place and direction."""

    floors: list[str]
    sources: list[str]
    floor: I32
    places: F32
    direction: I8
    """In quarter turns clockwise from the plan's +y axis, or -1 where it is not known."""
    counts: I32
    """How many of the rows below belong to each print."""
    source: I32
    rssi: I8


class SurveyModel(Struct):
    site: str
    level_db: float
    exponent: float
    """With `level_db`, the fit for the whole site. It serves anchors that the survey did not cover."""
    anchors: list[SurveyedSource]
    maps: SurveyMaps = field(default_factory=SurveyMaps)
    fingerprints: Fingerprints | None = None


def save_model(model: SurveyModel, path: Path) -> None:
    content = gzip.compress(pack_versioned(_FORM, MODEL_VERSION, model), compresslevel=6, mtime=0)
    try:
        with atomic_write(path) as unfinished:
            unfinished.write_bytes(content)
    except OSError as error:
        raise unwritable(path, error) from None


def load_model(path: Path) -> SurveyModel:
    try:
        model = unpack_versioned(_FORM, MODEL_VERSION, gzip.decompress(path.read_bytes()), SurveyModel)
    except (EOFError, gzip.BadGzipFile, zlib.error):
        raise InputError("is not a model from `aisleway calibrate`, or is damaged", path) from None
    except OSError as error:
        raise unreadable(path, error) from None
    except InputError as error:
        raise InputError(error.cause, path) from None
    return model
