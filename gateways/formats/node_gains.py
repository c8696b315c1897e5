"""Estimates the gains of ESPresense nodes from the RSSI that each says it expects of an emitter at 1 m.

That value, `rssi@1m`, is the emitter's power plus whatever gain the node has not subtracted from its RSSI. One message
cannot split the sum, but two nodes that hear one emitter give the difference of their gains. Each such comparison is a
vote on that pair's difference, and the gains are worked out afresh from the differences whenever the two disagree.

Nodes that subtract their own gain have zero gain. In a group that has not been compared with one of those, directly or
through others, the median gain is taken to be zero. So where all nodes agree, no reading changes.
"""

from statistics import median_low

from msgspec import Struct

from aisleway.files.packing import pack_versioned, unpack_versioned
from aisleway.ids import id_hash

_STATE_FORM, _STATE_VERSION = "ESPresense checkpoint", 1
_ZERO = -1
"""The one key of all nodes that subtract their own gain. Other nodes' keys are hashes, which are never negative."""
_REPORT_LIFE_S = 120.0
"""How long a node's `rssi@1m` is kept for comparison. A node reports an emitter about every 5 s."""
_PAIR_LIFE_S = 7 * 86400.0
"""How long a difference is kept without being confirmed, so that a removed node stops counting towards the median."""
_MAX_EMITTERS = 1024
"""The most emitters that are used for comparisons at once. Readings of any others are corrected all the same."""
_MAX_NODES_PER_EMITTER = 32
"""The most nodes whose `rssi@1m` is kept for one emitter. If more hear it, they take turns."""
_MAX_PAIRS = 4096
"""The most pairs of nodes that are remembered. The pair that was confirmed longest ago makes room for a new one."""
_MAX_VOTES = 3
"""The largest lead that a difference can have, and so the most comparisons in a row that it takes to replace it."""
_PAIRS_PER_MESSAGE = 64
"""The pairs that may be worked through per message on average, which bounds the cost of nodes that never agree."""
_SAME_DB = 0.01
"""The tolerance within which two differences count as equal."""


class _Report(Struct, array_like=True, gc=False):
    """The latest `rssi@1m` that one node stated for one emitter, and its arrival time."""

    dbm: float
    t: float


class _Pair(Struct, array_like=True, gc=False):
    """The difference in gain between two nodes: that of the node with the lower key, minus the other's."""

    difference_db: float
    votes: int
    """The lead of the comparisons that confirmed the difference over those that contradicted it."""
    t: float
    """When a comparison last confirmed the difference."""


class _State(Struct):
    """Everything that `NodeGains` remembers. Nodes and emitters appear only as hashes."""

    reports: dict[int, dict[int, _Report]] = {}
    """The reports by emitter and then by node, least recently heard first at both levels."""
    pairs: dict[tuple[int, int], _Pair] = {}
    """The differences by the two nodes' keys in ascending order, least recently confirmed first."""
    gains_db: dict[int, float] = {}
    """The gain of each node that is in a pair."""
    is_outdated: bool = False
    """Whether the gains have to be worked out again."""
    messages_to_wait: int = 0
    """How many more messages must come before the gains may be worked out again."""


class NodeGains:
    """Estimates the gains of one site's ESPresense nodes, in bounded memory."""

    def __init__(self) -> None:
        self._state = _State()

    def gain_db(self, node: str, adjusts: bool, emitter: int, stated_dbm: float | None, t: float) -> float:
        """Learn from a message that arrived at `t`, and return its node's gain, which is zero while it is unknown.

        `adjusts` says whether the node subtracts its own gain. `emitter` is a hash that is saved, and `stated_dbm` is
        the message's `rssi@1m` if it has a valid one.
        """
        state, key = self._state, _ZERO if adjusts else id_hash(node)
        self._expire(t)
        if stated_dbm is not None:
            self._record(key, emitter, _Report(stated_dbm, t))
        state.messages_to_wait = max(state.messages_to_wait - 1, 0)
        if state.is_outdated and not state.messages_to_wait:
            state.gains_db, state.is_outdated = _solve(state.pairs), False
            state.messages_to_wait = len(state.pairs) // _PAIRS_PER_MESSAGE
        return state.gains_db.get(key, 0.0)

    def save(self) -> bytes:
        return b"" if self._state == _State() else pack_versioned(_STATE_FORM, _STATE_VERSION, self._state)

    def restore(self, saved: bytes) -> None:
        self._state = unpack_versioned(_STATE_FORM, _STATE_VERSION, saved, _State)

    def _expire(self, t: float) -> None:
        """Forget the emitters and pairs that are too old, or that are as far ahead because the clock was set back."""
        reports, pairs = self._state.reports, self._state.pairs
        while reports:
            emitter, by_node = next(iter(reports.items()))
            if abs(t - next(reversed(by_node.values())).t) <= _REPORT_LIFE_S:
                break
            del reports[emitter]
        while pairs and abs(t - next(iter(pairs.values())).t) > _PAIR_LIFE_S:
            del pairs[next(iter(pairs))]
            self._state.is_outdated = True

    def _record(self, node: int, emitter: int, report: _Report) -> None:
        """Keep a report and, if it repeats the node's last one, compare it with the other nodes' reports in between.

        The repeat shows that the emitter's power stayed the same while the others reported it.
        """
        reports = self._state.reports
        if emitter not in reports and len(reports) >= _MAX_EMITTERS:
            return
        earlier = reports.pop(emitter, {})
        by_node = {key: each for key, each in earlier.items() if abs(report.t - each.t) <= _REPORT_LIFE_S}
        if node in by_node and by_node[node].dbm == report.dbm:
            for other in reversed(by_node):
                if other == node:
                    break
                self._vote(node, other, report.dbm - by_node[other].dbm, report.t)
        by_node.pop(node, None)
        if len(by_node) >= _MAX_NODES_PER_EMITTER:
            by_node.popitem()  # If the oldest went, nodes that report in turn would all be gone before they repeat.
        by_node[node] = report
        reports[emitter] = by_node

    def _vote(self, node: int, other: int, difference_db: float, t: float) -> None:
        """Count one comparison, in which the gain of `node` was `difference_db` above that of `other`."""
        if node > other:
            node, other, difference_db = other, node, -difference_db
        state, key = self._state, (node, other)
        pair, votes = state.pairs.get(key), 1
        if pair and abs(pair.difference_db - difference_db) <= _SAME_DB:
            votes = min(pair.votes + 1, _MAX_VOTES)
        elif pair and pair.votes > 1:
            pair.votes -= 1
            return
        state.pairs.pop(key, None)
        state.pairs[key] = _Pair(difference_db, votes, t)
        if len(state.pairs) > _MAX_PAIRS:
            del state.pairs[next(iter(state.pairs))]
        if not pair or abs(state.gains_db.get(node, 0) - state.gains_db.get(other, 0) - difference_db) > _SAME_DB:
            state.is_outdated = True


def _solve(pairs: dict[tuple[int, int], _Pair]) -> dict[int, float]:
    """Return each node's gain. Where differences contradict each other, the more recently confirmed ones hold.

    This is Kruskal's algorithm: each pair, newest first, joins its nodes' groups unless they are one group already.
    """
    gains_db = {node: 0.0 for key in pairs for node in key}
    groups = {node: [node] for node in gains_db}
    for (node, other), pair in reversed(pairs.items()):
        moved, kept = groups[node], groups[other]
        if moved is kept:
            continue
        shift_db = gains_db[other] + pair.difference_db - gains_db[node]
        if len(moved) > len(kept):
            moved, kept, shift_db = kept, moved, -shift_db
        for each in moved:
            gains_db[each] += shift_db
            groups[each] = kept
        kept += moved
    for node, group in groups.items():
        if node == group[0]:
            zero_db = gains_db[_ZERO] if _ZERO in group else median_low(gains_db[each] for each in group)
            for each in group:
                gains_db[each] -= zero_db
    return gains_db
