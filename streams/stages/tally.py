"""The keys of the tally, which counts what became of each input.

Every reading ends with exactly one outcome: applied, late, duplicate, ignored or rejected. A key has the form
`unit/outcome/cause`, where the unit is `reading`, `message`, or a single `value` inside one.
"""

from collections.abc import Mapping

OUTCOMES = ("applied", "late", "duplicate", "ignored", "rejected")

APPLIED_TO_TRACK = "reading/applied/track"
APPLIED_TO_CALIBRATION = "reading/applied/calibration"
APPLIED_TO_ENCOUNTER = "reading/applied/encounter"
LATE = "reading/late/too_old"
DUPLICATE = "reading/duplicate/seen_before"
NOT_LISTED = "reading/ignored/device_not_listed"
PASSER_BY = "reading/ignored/passer_by"
NOT_YET_TRACKED = "reading/ignored/device_not_yet_tracked"
UNKNOWN_EMITTER = "reading/ignored/unknown_emitter"
UNPLACED_GATEWAY = "reading/ignored/unplaced_gateway"
NOT_CALIBRATING = "reading/ignored/calibration_off"
HEARD_ITSELF = "reading/ignored/heard_itself"
MALFORMED = "reading/rejected/malformed"
BAD_ID = "reading/rejected/bad_id"
BAD_RSSI = "reading/rejected/impossible_rssi"
BAD_TIME = "reading/rejected/impossible_time"

MESSAGE_ACCEPTED = "message/applied/accepted"
MESSAGE_STATUS = "message/applied/status"
MESSAGE_REPEATED = "message/duplicate/seen_before"
MESSAGE_RETAINED = "message/ignored/retained"
MESSAGE_NOT_INPUT = "message/ignored/other_topic"
MESSAGE_MALFORMED = "message/rejected/malformed"
MESSAGE_OVER_LIMIT = "message/rejected/over_limit"
MESSAGE_OVER_RATE = "message/rejected/over_rate"
REFUSED_CLAIM = "value/rejected/advertises"
BAD_TX = "value/rejected/impossible_tx"


def by_outcome(tally: Mapping[str, int], unit: str = "reading") -> dict[str, int]:
    """Return the total for each outcome of one unit, summed over its causes."""
    return {outcome: sum(n for key, n in tally.items() if key.startswith(f"{unit}/{outcome}/")) for outcome in OUTCOMES}
