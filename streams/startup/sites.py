"""Loads the sites that one process serves, and checks that they can run together."""

from collections import Counter
from collections.abc import Sequence
from pathlib import Path

from aisleway.errors import InputError
from aisleway.site.folder import load_site
from aisleway.site.records import Site


def check_sites(sites: Sequence[Site], model: Path | None) -> None:
    """Raise InputError if two sites have the same id, or if one `--model` is given for several sites."""
    if duplicates := sorted(name for name, count in Counter(site.id for site in sites).items() if count > 1):
        raise InputError(f"two sites have the id {duplicates[0]}; each needs its own, since the topics carry it")
    if model and len(sites) > 1:
        raise InputError("--model is for a single site; with several, name each one's `model` in its site.yaml")


def keep_days(sites: Sequence[Site]) -> dict[str, float]:
    """Return the number of days for which positions are kept, by site id."""
    return {site.id: site.privacy.keep_positions_days for site in sites}


def load_sites(paths: Sequence[Path], model: Path | None = None) -> list[Site]:
    sites = [load_site(path) for path in paths]
    check_sites(sites, model)
    return sites
