"""Estimates the gains of ESPresense nodes from the RSSI that each says it expects of an emitter at 1 m.

That value, `rssi@1m`, is the emitter's power plus whatever gain the node has not subtracted from its RSSI. One message
cannot split the sum, but two nodes that hear one emitter give the difference of their gains. Nodes that are compared in
this way form a group, whose median gain is taken to be zero. If some of them subtract their own gain, the median is of
those alone. So where all nodes agree, no reading changes.
"""

from statistics import median_low

from msgspec import Struct

from aisleway.files.packing import pack_versioned, unpack_versioned
from aisleway.ids import MAX_ID_LENGTH

_STATE_FORM, _STATE_VERSION = "ESPresense checkpoint", 1
_MAX_NODES = 1024
"""The most nodes that are remembered, far more than a site has.

Further nodes are left uncorrected, so that a flood of names takes no memory.
"""
_MAX_EMITTERS = 4096
"""The most emitters that are remembered. A forgotten one's readings are still corrected by the node's stored gain."""
_MAX_NODES_PER_EMITTER = 32
"""The most nodes whose `rssi@1m` is remembered for one emitter, which is ample for a median."""


class _Node(Struct):
    """The estimated gain of one ESPresense node, and the group that it is relative to."""

    group: int
    """The number of the node's group. Nodes of one group have been compared, directly or through others."""
    adjusts: bool
    """Whether the node subtracts its own gain from each RSSI, as newer firmware does. Such nodes define zero gain."""
    gain_db: float = 0.0


class NodeGains:
    """Estimates the gains of one site's ESPresense nodes. Only the nodes are saved, and no device's id."""

    def __init__(self) -> None:
        self._nodes: dict[str, _Node] = {}
        self._stated: dict[int, dict[str, float]] = {}
        """The latest `rssi@1m` by emitter and then by node, least recently heard first at both levels."""

    def gain_db(self, node: str, adjusts: bool, emitter: int, stated_dbm: float) -> float:
        """Record a node's `rssi@1m` for the emitter with this key, and return the part that is the node's gain."""
        if node not in self._nodes and (len(self._nodes) >= _MAX_NODES or len(node) > MAX_ID_LENGTH):
            return 0.0
        if node not in self._nodes or self._nodes[node].adjusts != adjusts:  # New firmware makes it a new node.
            self._add(node, adjusts)
        stated = self._stated[emitter] = self._stated.pop(emitter, {})
        stated.pop(node, None)
        if stated and (group := self._nodes[next(iter(stated))].group) != self._nodes[node].group:
            self._join(self._nodes[node], group, stated_dbm - self._power_dbm(stated))
        stated[node] = stated_dbm
        if len(stated) > _MAX_NODES_PER_EMITTER:
            del stated[next(iter(stated))]
        if len(self._stated) > _MAX_EMITTERS:
            del self._stated[next(iter(self._stated))]
        return stated_dbm - self._power_dbm(stated)

    def save(self) -> bytes:
        return pack_versioned(_STATE_FORM, _STATE_VERSION, self._nodes) if self._nodes else b""

    def restore(self, saved: bytes) -> None:
        self._nodes, self._stated = unpack_versioned(_STATE_FORM, _STATE_VERSION, saved, dict[str, _Node]), {}

    def _power_dbm(self, stated: dict[str, float]) -> float:
        """Estimate an emitter's power as the median over its nodes, so a majority outvotes a reconfigured node."""
        return median_low(dbm - self._nodes[name].gain_db for name, dbm in stated.items())

    def _add(self, node: str, adjusts: bool) -> None:
        """Put a node in a new group of its own, and discard any `rssi@1m` that it stated before."""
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
