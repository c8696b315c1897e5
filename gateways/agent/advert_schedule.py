"""What an agent advertises, in turn. Every other frame is its iBeacon, the only kind that every receiver reads."""

from collections.abc import Iterable, Iterator

from aisleway.ids import AGENT_UUID, advert_key
from aisleway.messages import Listing, Position, RangingModel, Reading
from gateways.adverts.frames import DevicePosition, Frame, IBeacon, RangingParameters
from gateways.agent.clocks import Clocks
from gateways.agent.settings import AgentSettings

_NEIGHBOUR_S = 120.0
_POSITION_S = 5.0
"""A trolley may be metres from an older position, so that is no longer told."""


class AdvertSchedule:
    """Other threads feed it, by replacing its attributes whole."""

    def __init__(self, settings: AgentSettings, clocks: Clocks) -> None:
        self.model: RangingModel | None = None
        self._settings, self._clocks = settings, clocks
        self._anchors: dict[str, str] = {}
        """By id or alias."""
        self._neighbours: dict[str, float] = {}
        """Anchors that only transmit, and when each was last heard."""
        self._position: tuple[Position, float] | None = None

    def follow(self, listing: Listing) -> None:
        self._anchors = {name: anchor for anchor, aliases in listing.anchors.items() for name in (anchor, *aliases)}

    def locate(self, position: Position) -> None:
        self._position = (position, self._clocks.steady())

    def note(self, readings: Iterable[Reading]) -> None:
        """An anchor that is heard, and runs no agent, cannot tell its own line."""
        known, now = self.model.anchors if self.model else {}, self._clocks.steady()
        names = {name for r in readings if not r.id.startswith(AGENT_UUID) for name in (r.id, r.mac) if name}
        heard = {self._anchors.get(name, name) for name in names} & known.keys()
        recent = {anchor: t for anchor, t in self._neighbours.items() if now - t < _NEIGHBOUR_S}
        self._neighbours = recent | dict.fromkeys(heard, now)

    def frames(self) -> Iterator[Frame]:
        key = self._settings.key
        identity = IBeacon(AGENT_UUID, key >> 16, key & 0xFFFF, self._settings.tx)
        while True:
            yield identity
            for number, frame in enumerate(self._whereabouts() if self._settings.mobile else self._parameters()):
                if number:
                    yield identity
                yield frame

    def _parameters(self) -> Iterator[Frame]:
        settings, model = self._settings, self.model
        if model is None:
            return
        own = self._anchors.get(settings.id, settings.id)
        for anchor in (own, *sorted(self._neighbours)):
            if line := model.anchors.get(anchor):
                subject = advert_key(settings.site, anchor)
                yield RangingParameters(
                    settings.key, settings.tx, "own" if anchor == own else "behalf", subject, line.alpha, line.beta
                )
        yield RangingParameters(settings.key, settings.tx, "global", 0, model.overall.alpha, model.overall.beta)

    def _whereabouts(self) -> Iterator[Frame]:
        settings, latest = self._settings, self._position
        if latest and self._clocks.steady() - latest[1] < _POSITION_S:
            at = latest[0]
            floor = advert_key(settings.site, at.floor) & 0xFFFF
            yield DevicePosition(settings.key, settings.tx, at.x, at.y, at.accuracy, floor)
