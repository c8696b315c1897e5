"""Chooses the frames that an agent advertises, one after another."""

from collections.abc import Iterable, Iterator

from aisleway.ids import AGENT_UUID, advert_key
from aisleway.messages import Listing, Position, RangingModel, Reading
from gateways.adverts.frames import DevicePosition, Frame, IBeacon, RangingParameters
from gateways.agent.clocks import Clocks
from gateways.agent.settings import AgentSettings

_NEIGHBOUR_S = 120.0
"""How long after it was last heard an anchor still counts as a neighbour."""
_POSITION_S = 5.0
"""The age at which a position stops being advertised, since a trolley may be metres from it by then."""


class AdvertSchedule:
    """The cycle of frames that an agent advertises: ranging parameters if it is fixed, or its position if mobile.

    Every second frame is the agent's iBeacon, the only kind that every receiver can read. Other threads update the
    schedule without a lock, by replacing whole attributes.
    """

    def __init__(self, settings: AgentSettings, clocks: Clocks) -> None:
        self.model: RangingModel | None = None
        self._settings, self._clocks = settings, clocks
        self._anchors: dict[str, str] = {}
        """The id of each anchor, looked up by that id or by an alias."""
        self._neighbours: dict[str, float] = {}
        """The steady time at which each nearby anchor that runs no agent was last heard."""
        self._position: tuple[Position, float] | None = None
        """The agent's latest position, and the steady time at which it arrived."""

    def set_listing(self, listing: Listing) -> None:
        """Take the anchors' ids and aliases from the site's listing."""
        self._anchors = {name: anchor for anchor, aliases in listing.anchors.items() for name in (anchor, *aliases)}

    def set_position(self, position: Position) -> None:
        """Set the position that a mobile agent advertises."""
        self._position = (position, self._clocks.steady())

    def record_neighbours(self, readings: Iterable[Reading]) -> None:
        """Remember the anchors in these readings that run no agent, to advertise their ranging lines for them."""
        known, now = self.model.anchors if self.model else {}, self._clocks.steady()
        names = {name for r in readings if not r.id.startswith(AGENT_UUID) for name in (r.id, r.mac) if name}
        heard = {self._anchors.get(name, name) for name in names} & known.keys()
        recent = {anchor: t for anchor, t in self._neighbours.items() if now - t < _NEIGHBOUR_S}
        self._neighbours = recent | dict.fromkeys(heard, now)

    def frames(self) -> Iterator[Frame]:
        """Yield the frames to advertise, endlessly, each from the latest model or position."""
        key = self._settings.key
        identity = IBeacon(AGENT_UUID, key >> 16, key & 0xFFFF, self._settings.tx)
        while True:
            yield identity
            others = self._position_frames() if self._settings.mobile else self._ranging_frames()
            for number, frame in enumerate(others):
                if number:
                    yield identity
                yield frame

    def _ranging_frames(self) -> Iterator[Frame]:
        """Yield the ranging lines of this agent, of its neighbours and of the whole site, once a model is known."""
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

    def _position_frames(self) -> Iterator[Frame]:
        """Yield a frame with the agent's position, if that is recent."""
        settings, latest = self._settings, self._position
        if latest and self._clocks.steady() - latest[1] < _POSITION_S:
            position = latest[0]
            floor = advert_key(settings.site, position.floor) & 0xFFFF
            yield DevicePosition(settings.key, settings.tx, position.x, position.y, position.accuracy, floor)
