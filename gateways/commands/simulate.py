"""The command `aisleway simulate`, which writes simulated messages to files or publishes them live."""

import itertools
import logging
import math
import time
from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click
from click.core import ParameterSource

from gateways.commands.numbers import FiniteFloatRange
from gateways.simulator.settings import LIES, SimulationSettings, wifi_settings

if TYPE_CHECKING:
    from aisleway.site.records import Site

log = logging.getLogger(__name__)

_RECORDING_START = 1_767_603_600.0
"""The start of every recording that is not live, 2026-01-05 09:00 UTC. It is fixed so that a seed is repeatable."""
_RECORDED_MINUTES = 10.0
_MAX_LIARS = 1000
_STORE_OPTIONS = ("site_id", "aisles", "depth", "anchors")
"""The options that shape the built-in store, and so cannot be combined with `--site`."""
_DEFAULTS = SimulationSettings()


def _default_text(setting: str) -> str:
    """Return the help text for a setting's default, which differs with `--wifi`."""
    return f"{getattr(_DEFAULTS, setting):g}, or {getattr(wifi_settings(), setting):g} with --wifi"


@click.command()
@click.option(
    "--out", type=click.Path(file_okay=False, path_type=Path), help="Write a recording, its truth and the store here."
)
@click.option("--mqtt", "url", metavar="URL", help="Publish live to this broker, as mqtt://host:1883.")
@click.option("--shoppers", type=click.IntRange(min=0), default=50, help="How many shoppers are inside at any time.")
@click.option("--standing", type=click.IntRange(min=0), default=0, help="How many extra devices stand still.")
@click.option(
    "--minutes",
    type=FiniteFloatRange(min=0, min_open=True),
    show_default="10, or live until Ctrl-C",
    help="How long to simulate.",
)
@click.option("--seed", type=int, default=0, help="The same seed gives the same recording.")
@click.option(
    "--site", "site_path", metavar="SITE", type=click.Path(path_type=Path), help="Simulate this site of yours."
)
@click.option("--site-id", default="store", help="The site's id in the topics.")
@click.option("--aisles", type=int, default=22, help="How many aisles; each adds 4.5 m to the store's width.")
@click.option(
    "--depth", type=FiniteFloatRange(min=0), default=60.0, help="The store's depth from front to back, in metres."
)
@click.option("--anchors", type=int, show_default="one per 44 m²", help="How many anchors.")
@click.option("--wifi", is_flag=True, help="The anchors are Wi-Fi access points, which phones scan.")
@click.option(
    "--phone-share",
    type=FiniteFloatRange(0, 1),
    show_default=_default_text("phone_share"),
    help="The fraction of devices that are phones, not tags.",
)
@click.option(
    "--exponent", type=FiniteFloatRange(1, 6), show_default=_default_text("exponent"), help="The path-loss exponent."
)
@click.option(
    "--level-dbm", type=FiniteFloatRange(-100, -10), show_default=_default_text("level_dbm"), help="The RSSI at 1 m."
)
@click.option(
    "--sensitivity-dbm",
    type=FiniteFloatRange(-127, -10),
    default=_DEFAULTS.sensitivity_dbm,
    help="The weakest RSSI heard.",
)
@click.option(
    "--advert-interval-s",
    type=FiniteFloatRange(0.02, 3600),
    show_default=_default_text("advert_interval_s"),
    help="The seconds between two adverts, or two Wi-Fi readings of one access point. "
    "A phone still sends every second, listing only the access points that it read in that second.",
)
@click.option(
    "--imu-hz", type=FiniteFloatRange(0, 500), default=25.0, help="The rate of phones' motion sensors; 0 for none."
)
@click.option("--anchor-links", is_flag=True, help="Gateways hear each other.")
@click.option("--phone-links", is_flag=True, help="Phones hear each other.")
@click.option(
    "--gateway-gain-db",
    type=FiniteFloatRange(min=0),
    default=_DEFAULTS.gateway_gain_db,
    help="The spread of anchors' gains.",
)
@click.option("--drift", is_flag=True, help="The level, the exponent and each anchor's gain change over the day.")
@click.option(
    "--move-shelves",
    "moved_share",
    metavar="SHARE",
    type=FiniteFloatRange(0, 1, min_open=True),
    help="Move and restock this fraction of the shelves. The site's plan stays as it was.",
)
@click.option(
    "--move-at",
    "move_minute",
    metavar="MINUTE",
    type=FiniteFloatRange(min=0),
    show_default="half of --minutes",
    help="When the shelves move.",
)
@click.option(
    "--liars",
    "liar_count",
    type=click.IntRange(0, _MAX_LIARS),
    default=0,
    help="How many extra devices make up readings.",
)
@click.option(
    "--lie",
    "lies",
    type=click.Choice(list(LIES)),
    multiple=True,
    show_default="each in turn",
    help=f"What the liars send; may be repeated. {' '.join(f'{kind}: {text}.' for kind, text in LIES.items())}",
)
@click.option("--force", is_flag=True, help="Overwrite files in --out.")
def simulate(
    out: Path | None,
    url: str | None,
    shoppers: int,
    standing: int,
    minutes: float | None,
    seed: int,
    site_path: Path | None,
    site_id: str,
    aisles: int,
    depth: float,
    anchors: int | None,
    moved_share: float | None,
    move_minute: float | None,
    liar_count: int,
    lies: tuple[str, ...],
    force: bool,
    **radio: Any,
) -> None:
    """Simulate shoppers in a wholesale store or in your site, into files, live to a broker, or both."""
    if out is None and url is None:
        raise click.UsageError("Give --out DIR to write files, --mqtt URL to publish live, or both.")
    given = {name: value for name, value in radio.items() if value is not None}
    settings = wifi_settings(**given) if radio["wifi"] else SimulationSettings(**given)
    if settings.phone_links and not settings.phone_share:
        raise click.UsageError("--phone-links needs phones; add --phone-share 1, say.")
    source_of = click.get_current_context().get_parameter_source
    if site_path and any(source_of(name) != ParameterSource.DEFAULT for name in _STORE_OPTIONS):
        raise click.UsageError("--site-id, --aisles, --depth and --anchors shape the built-in store, not a --site.")
    if lies and not liar_count:
        raise click.UsageError("--lie needs lying devices; add --liars 10, say.")
    if minutes is None and url is None:
        minutes = _RECORDED_MINUTES
    move_after_s = _move_after_s(moved_share, move_minute, minutes)

    from aisleway.console import progress
    from aisleway.net.broker import parse_broker_url
    from gateways.publisher import publishing
    from gateways.signals import stop_on_signals
    from gateways.simulator.files import RECORDING_NAME, save_seconds
    from gateways.simulator.liars import Liars
    from gateways.simulator.live import published_seconds
    from gateways.simulator.shelf_move import move_shelves
    from gateways.simulator.shoppers import shopper_walks
    from gateways.simulator.simulation import SimulatedSecond, Simulation
    from gateways.simulator.standing import standing_walks
    from gateways.simulator.store import wholesale_store

    address = None if url is None else parse_broker_url(url)
    site = _load_own_site(site_path) if site_path else wholesale_store(site_id, aisles, depth, anchors)
    if standing and not site.admits("standing-00001"):
        log.warning("the standing devices will not be tracked until standing-* is among the site's `devices`")
    if liar_count and not site.admits("liar-01"):
        log.warning("the lying devices will be ignored until liar-* is among the site's `devices`")
    length_s = None if minutes is None else math.ceil(round(minutes * 60, 6))
    start = time.time() if address else _RECORDING_START
    move = move_shelves(site, moved_share, start + move_after_s, seed) if moved_share else None
    if move:
        log.info("%d of the shelves will move after %g s", len(move.shelves), move_after_s)
    liars = Liars(site, liar_count, settings, seed, lies) if liar_count else None
    done_s = messages = 0
    with ExitStack() as stack:
        stop = stack.enter_context(stop_on_signals())
        publisher = stack.enter_context(publishing(address, stop)) if address else None
        walks = itertools.chain(
            standing_walks(site, standing, start, seed), shopper_walks(site, shoppers, start, seed, move=move)
        )
        simulation = Simulation(site, walks, settings, seed, move, liars)
        if out:
            _prepare_folder(out, RECORDING_NAME, None if site_path else site, force)
        if publisher:
            log.info("publishing %d shoppers of the site %r to %s; Ctrl-C ends it", shoppers, site.id, address)
            seconds = published_seconds(simulation, publisher, stop, length_s)
        else:
            seconds = simulation.run(start, length_s)
        advance = stack.enter_context(progress("Simulating", length_s)) if length_s else None

        def counted() -> Iterator[SimulatedSecond]:
            nonlocal done_s, messages
            for second in seconds:
                yield second
                done_s += 1
                messages += len(second.messages)
                if advance:
                    advance(1)
                if stop.is_set():
                    return

        if out:
            save_seconds(counted(), out / RECORDING_NAME)
        else:
            for _ in counted():
                pass
    log.info(
        "%s %d s: %d messages%s",
        "stopped after" if stop.is_set() else "simulated",
        done_s,
        messages,
        f" in {out / RECORDING_NAME}, with the truth{'' if site_path else ' and the site'} beside it" if out else "",
    )


def _move_after_s(share: float | None, minute: float | None, minutes: float | None) -> float:
    """Check the options that move shelves, and return the seconds from the start of the run to the move."""
    if share is None:
        if minute is not None:
            raise click.UsageError("--move-at needs shelves to move; add --move-shelves 0.25, say.")
        return math.inf
    if minute is None:
        if minutes is None:
            raise click.UsageError("--move-shelves needs --move-at or --minutes, since a live run has no end.")
        minute = minutes / 2
    if minutes is not None and minute >= minutes:
        raise click.UsageError(f"--move-at {minute:g} is not within the run, which lasts {minutes:g} minutes.")
    return minute * 60


def _load_own_site(path: Path) -> "Site":
    """Load the site that `--site` names, and check that it can be simulated."""
    from aisleway.errors import InputError
    from aisleway.site.folder import load_site

    site = load_site(path)
    if not site.anchors:
        raise InputError("has no anchors to simulate; place some first", path)
    if not site.admits("shopper-00001"):
        log.warning("the simulated shoppers will not be tracked until shopper-* is among the site's `devices`")
    return site


def _prepare_folder(folder: Path, recording: str, site: "Site | None", force: bool) -> None:
    """Create the output folder, and save `site` there if it is given. Only `force` allows overwriting files."""
    from aisleway.errors import InputError, unwritable
    from aisleway.site.folder import save_site
    from aisleway.site.truth import truth_path

    site_names = ("site.yaml", "anchors.csv", "floor-1.geojson") if site else ()
    names = (*site_names, recording, truth_path(Path(recording)).name)
    try:
        for name in names:
            if (folder / name).exists() and not force:
                raise InputError("exists already; name another folder, or overwrite it with --force", folder / name)
        folder.mkdir(parents=True, exist_ok=True)
        if site:
            save_site(site, folder)
    except OSError as error:
        raise unwritable(folder, error) from None
