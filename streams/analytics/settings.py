"""The tuning constants of the analytics."""

from dataclasses import dataclass


@dataclass(frozen=True)
class AnalyticsSettings:
    """The thresholds that decide visits, queues, stops and alerts."""

    settle_s: int = 4
    """How long a device must stay in a new area before it counts there, so that cutting a corner is not a visit."""
    return_settle_s: int = 2
    """The settling time for returning from an inner zone to the one around it. It is shorter, as no visit begins."""
    first_settle_s: int = 8
    """The settling time for a new device. It is longer, because the first positions are poor."""
    margin_m: float = 1.0
    """How far outside its area a standing device must be to have left it."""
    margin_share: float = 1.0
    """The standing margin as a fraction of the device's accuracy radius. It applies if it exceeds `margin_m`."""
    walking_m: float = 2.0
    """How far a device must be from its recent mean position to count as walking."""
    walking_share: float = 0.6
    """The walking threshold as a fraction of the device's accuracy radius. It applies if it exceeds `walking_m`."""
    memory_s: float = 6.0
    """The time constant of a device's recent mean position."""
    walking_margin_m: float = 0.2
    """How far outside its area a walking device must be to have left it. At 0, a walk along a border would flap."""
    walkway_m: float = 2.0
    """How far a walkway is assumed to reach on each side of its centre line."""
    bias_prior: int = 20
    """The number of passers-by's positions on a stretch of walkway at which half of its measured bias is corrected."""
    bias_memory: int = 4000
    """The number of positions on a stretch above which its sums are halved. The bias changes when shelves are moved."""
    queue_reach_m: float = 2.5
    """The distance from a till within which a device that stands in no zone is in its queue. Queues spill over, and
    positions have errors."""
    queue_tail_m: float = 4.0
    """The distance from a till within which a standing device may be waiting for it. A device that has joined the queue
    stays in it while standing this near."""
    step_up_s: int = 15
    """The longest gap between standing near a till and joining its queue for which the standing counts as waiting."""
    present_s: int = 10
    """How long a device counts as present after a position. It bridges the pauses of slow senders."""
    forget_s: int = 120
    """How long after its last position a device is dropped if its `gone` event never came."""

    stop_radius_m: float = 2.5
    stop_s: int = 10
    """How long a shopper must stay within `stop_radius_m` of one point to have stopped. The slowest walk covers that
    radius in half this time."""
    shelf_reach_m: float = 2.5
    """The farthest that a stop can be from the shelf that it counts for: from a wide aisle's middle to its shelves."""
    section_m: float = 2.7
    """The length of a shelf section. It is that of a shelf unit in the store that Dickinson and others studied."""

    cell_m: float = 2.0
    """The width of a heat map cell. It is about the tracker's error, so finer cells would show noise."""
    alert_after_s: int = 30
    """How long a count must be over its limit before an alert, and back within it before the all-clear."""
    exit_reach_m: float = 10.0
    """The distance from an exit within which a trolley that falls silent counts as having left by it. It is wide
    because positions lag, and a door has few anchors."""
    waits_kept: int = 5
    """The number of latest visits to a till whose mean length is published as its wait."""
    wait_age_s: int = 900
    """The age beyond which a visit to a till is left out of its wait."""
