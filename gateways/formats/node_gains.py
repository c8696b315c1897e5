"""The gains of ESPresense nodes, worked out from the RSSI that each says it expects of an emitter at 1 m.

That figure, `rssi@1m`, is the emitter's power plus whatever gain the node has not taken off its RSSI. One message
cannot split the sum, but two nodes that hear one emitter give the difference of their gains. Nodes that are compared
in this way form a group, whose median gain is taken to be zero. So where all nodes agree, no reading changes.
"""

from statistics import median_low

from msgspec import Struct

from aisleway.files.packing import pack_versioned, unpack_versioned
from aisleway.ids import MAX_ID_LENGTH

_STATE_FORM, _STATE_VERSION = "ESPresense checkpoint", 1
_MAX_NODES = 1024
"""Far more than a site has. Further names are left uncorrected, so that a flood of them takes no memory."""
_MAX_EMITTERS = 4096
"""The most that are remembered. One that is forgotten is still corrected, by its node's usual gain."""
_MAX_STATEMENTS = 32
"""The most nodes that are remembered for one emitter, which is ample for a median."""


class _Node(Struct):
    """What is known of one node."""

    group: int
    """Nodes with one number have been compared with each other."""
    adjusts: bool
    """It takes its own gain off each RSSI, as newer firmware does, so it shows where zero is."""
    gain_db: float = 0.0


class NodeGains:
    """One site's nodes, and what they last stated for each emitter. Only the nodes are saved, and no device's id."""

    def __init__(self) -> None:
        self._nodes: dict[str, _Node] = {}
        self._stated: dict[int, dict[str, float]] = {}

    def gain_db(self, node: str, adjusts: bool, emitter: int, stated_dbm: float) -> float:
        """Take a node's `rssi@1m` for the emitter with this key, and return the part of it that is the node's gain."""
        if node not in self._nodes and (len(self._nodes) >= _MAX_NODES or len(node) > MAX_ID_LENGTH):
            return 0.0
        if node not in self._nodes or self._nodes[node].adjusts != adjusts:  # New firmware makes it a new node.
            self._add(node, adjusts)
        stated = self._stated[emitter] = self._stated.pop(emitter, {})
        stated.pop(node, None)
        if stated and (group := self._nodes[next(iter(stated))].group) != self._nodes[node].group:
            self._join(self._nodes[node], group, stated_dbm - self._power_dbm(stated))
        stated[node] = stated_dbm
        if len(stated) > _MAX_STATEMENTS:
            del stated[next(iter(stated))]
        if len(self._stated) > _MAX_EMITTERS:
            del self._stated[next(iter(self._stated))]
        return stated_dbm - self._power_dbm(stated)

    def save(self) -> bytes:
        return pack_versioned(_STATE_FORM, _STATE_VERSION, self._nodes) if self._nodes else b""

    def restore(self, saved: bytes) -> None:
        self._nodes, self._stated = unpack_versioned(_STATE_FORM, _STATE_VERSION, saved, dict[str, _Node]), {}

    def _power_dbm(self, stated: dict[str, float]) -> float:
        """Put an emitter's power to the vote of its nodes, so that one whose setting has changed is outvoted."""
        return median_low(dbm - self._nodes[name].gain_db for name, dbm in stated.items())

    def _add(self, node: str, adjusts: bool) -> None:
        """Start a node in a group of its own, with nothing stated."""
        if node in self._nodes:
            for stated in self._stated.values():
                stated.pop(node, None)
        self._nodes[node] = _Node(1 + max((each.group for each in self._nodes.values()), default=0), adjusts)

    def _join(self, node: _Node, group: int, gain_db: float) -> None:
        """Merge a node's group into another, on whose scale the node has `gain_db`, and centre the result."""
        old, shift_db = node.group, gain_db - node.gain_db
        members = [each for each in self._nodes.values() if each.group in (old, group)]
        for each in members:
            if each.group == old:
                each.group, each.gain_db = group, each.gain_db + shift_db
        zero_db = median_low([each.gain_db for each in members if each.adjusts] or [each.gain_db for each in members])
        for each in members:
            each.gain_db -= zero_db
