"""The function `aisleway.locate`, which gives a Python program the positions that the `locate` command prints."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from os import PathLike
from pathlib import Path

from aisleway.errors import InputError
from aisleway.files.recordings import recording_size
from aisleway.messages import Position
from aisleway.site.folder import load_site
from aisleway.site.records import Site
from localizers.interface import Localizer
from localizers.methods import DEFAULT_METHOD, require_steps
from localizers.radio_model import RadioModel, load_radio_model
from streams.offline.evaluate import has_motion
from streams.offline.locate import log_tally, run_recordings
from streams.pipeline import Pipeline


def locate(
    site: str | PathLike[str] | Site,
    recordings: str | PathLike[str] | Iterable[str | PathLike[str]],
    model: str | PathLike[str] | None = None,
    method: str | Callable[[Site, RadioModel], Localizer] = DEFAULT_METHOD,
    seed: int = 0,
) -> Iterator[Position]:
    """Return an iterator over the positions that `aisleway locate` prints for the same arguments.

    `site` is a site's folder, its site.yaml or a loaded `Site`. `recordings` is one path or several. `method` is the
    name of a method, or a function that builds a `Localizer` of your own.

    The call raises InputError for a site, model or method that cannot be used, and for a recording that does not
    exist. The recordings are read as the iterator advances, so it is the iterator that raises InputError for a file
    that is no recording, or where there is nothing to locate with: no anchors and no model, or no usable message.
    """
    site = site if isinstance(site, Site) else load_site(site)
    paths = [Path(recordings)] if isinstance(recordings, str | PathLike) else [Path(path) for path in recordings]
    if not paths:
        raise InputError("no recording was given")
    recording_size(paths)  # Raises InputError for a file that is missing.
    pipeline = Pipeline(site, load_radio_model(site, None if model is None else Path(model)), method, seed)
    if isinstance(method, str):
        require_steps(method, lambda: has_motion(site, paths))
    return _positions(pipeline, paths)


def _positions(pipeline: Pipeline, recordings: Sequence[Path]) -> Iterator[Position]:
    """Yield the positions. This generator is apart from `locate` so that its checks run at the call."""
    for outputs in run_recordings(pipeline, recordings):
        yield from (output for output in outputs if isinstance(output, Position))
    log_tally(pipeline)
