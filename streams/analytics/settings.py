"""Every constant of the analytics."""

from dataclasses import dataclass


@dataclass(frozen=True)
class AnalyticsSettings:
    settle_s: int = 4
    """A device must stay this long in a new area, so that cutting a corner is no visit."""
    return_settle_s: int = 2
    """Coming out of an inner zone into the one around it begins no visit, and so takes less."""
    first_settle_s: int = 8
    """For a new device, whose first positions are poor."""
    margin_m: float = 1.0
    """A device that stands has left its area once it is this far outside..."""
    margin_share: float = 1.0
    """...or this share of its accuracy, if that is more."""
    walking_m: float = 2.0
    """A device that is this far from its recent mean place is walking..."""
    walking_share: float = 0.6
    """...or this share of its accuracy, if that is more."""
    memory_s: float = 6.0
    """How far back that mean reaches."""
    walking_margin_m: float = 0.2
    """The margin for one that walks. With none, a walk along a border would flap."""
    walkway_m: float = 2.0
    """How far to each side of its centre line a walkway is taken to reach."""
    lean_prior: int = 20
    """So many positions of passers-by show half of the tracker's lean on a stretch of it."""
    lean_memory: int = 4000
    """At so many, the older ones count half: shelves are moved, and the lean with them."""
    queue_reach_m: float = 2.5
    """Whoever stands this near a till, in no other zone, is in its queue: queues spill over, and positions err."""
    queue_tail_m: float = 4.0
    step_up_s: int = 15
    """Whoever stands that near a till and joins its queue within this time was waiting for it already. One
    who has joined stays in it while standing that near."""
    present_s: int = 10
    """A device is counted for this long after a position, which bridges the pauses of slow senders."""
    forget_s: int = 120
    """A device whose `gone` never came is dropped after this."""

    stop_radius_m: float = 2.5
    stop_s: int = 10
    """A shopper who stays this long within that radius has stopped. The slowest walk covers it in half the time."""
    shelf_reach_m: float = 2.5
    """From the middle of a wide aisle to its shelves."""
    section_m: float = 2.7
    """The length of a shelf unit in Dickinson's store."""

    cell_m: float = 2.0
    """Of the heat map: about the tracker's error, so finer cells would show noise."""
    alert_after_s: int = 30
    """A count must be over its limit this long for an alert, and back within it as long for the all-clear."""
    exit_reach_m: float = 10.0
    """A trolley that falls silent this near an exit has left by it. Positions lag, and a door has few anchors."""
    waits_kept: int = 5
    wait_age_s: int = 900
    """A queue's wait is the mean of so many of the latest visits, none older than this."""
