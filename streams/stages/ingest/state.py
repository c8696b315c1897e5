"""The state of the ingest stage, as a checkpoint stores it."""

from msgspec import Struct, field

from streams.stages.ingest.clocks import SenderClock
from streams.stages.ingest.fleet_health import FleetHealth
from streams.stages.ingest.rate_limit import RateLimiter


class IngestState(Struct):
    """Everything that the ingest stage needs to resume after a restart. It holds no readings."""

    tick: int | None = None
    """The open tick, or None until the stage has first been given a time."""
    arrival: float = 0.0
    """The latest arrival time that the stage has reached. It never goes back."""
    clocks: dict[str, SenderClock] = {}
    """The clock of each sender, by its published id."""
    aliases: dict[str, str] = {}
    """The sender that has claimed each emitter id. `IdentityClaims` maintains it."""
    new_aliases: dict[str, str] = {}
    """The changes to `aliases` that take effect when the open tick closes."""
    unplaced: dict[str, float] = {}
    """The gateways that send scans but are not anchors, each with the time at which it was first heard."""
    new_unplaced: dict[str, float] = {}
    """The entries that join `unplaced` when the open tick closes."""
    ahead: set[int] = set()
    """The ticks after the open one that already hold messages from a backlog."""
    translators: dict[str, bytes] = {}
    """The state of each format's translator at the last save, by the format's name."""
    fleet: FleetHealth = field(default_factory=FleetHealth)
    rate_limiter: RateLimiter = field(default_factory=RateLimiter, name="allowance")
    has_pseudonyms: bool = False
    """Whether the shoppers' ids in this state are pseudonyms."""
