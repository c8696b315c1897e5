"""Turns each phone's `imu` and `steps` messages into steps, timed by the pipeline's clock."""

from collections.abc import Mapping

import numpy as np
from msgspec import Struct, field

from aisleway.arrays import F64, U8
from aisleway.messages import Steps
from aisleway.times import MAX_AHEAD_S
from localizers.reckoning.gait import GAIT, HEADING, LENGTH, POINTED, STEP_COLUMNS, STEP_S, UNKNOWN, T
from localizers.reckoning.pedometer import detect_steps, new_gait
from streams.stages.records import MotionMessage
from streams.stages.track.roster import GONE_AFTER_S, MAX_DEVICES

USUAL_STEP_M = 0.7
"""The length that is assumed for a reported step whose own length is missing or implausible."""

_STEP_RANGE_M = (0.05, 2.5)
_SENDING_S = 3
"""How long after its last message a phone still counts as sending its motion."""
_CLOCK_STEP_S = 2.0
"""The jump in a phone's clock offset beyond which its step detection starts afresh."""
_MAX_WAITING_STEPS = 64
_HEADING_HOLDS_S = 2.0


def _no_steps() -> F64:
    return np.empty((0, STEP_COLUMNS))


class PhoneSteps(Struct):
    """Holds one phone's step detector, and its steps that the localizer has not used yet."""

    clock_offset_s: float
    last_message: int
    gait: U8 = field(default_factory=lambda: new_gait().view(np.uint8))
    counted_until: float | None = None
    """The time of the phone's last `steps` message, by its own clock.

    While a phone counts its own steps, its IMU supplies only their heading.
    """
    last_own: F64 = field(default_factory=_no_steps)
    """The last step that was detected in the phone's IMU samples, as an array of one row or none."""
    last_t: float = 0.0
    waiting: F64 = field(default_factory=_no_steps)

    def take(self, motion: MotionMessage) -> F64:
        """Return the steps that are new with this message, timed by the pipeline's clock."""
        if abs(motion.clock_offset_s - self.clock_offset_s) > _CLOCK_STEP_S:
            self.gait, self.counted_until, self.last_t = new_gait().view(np.uint8), None, 0.0
        self.clock_offset_s = motion.clock_offset_s
        steps = _no_steps()
        if motion.steps:
            steps = self._reported_steps(motion.steps)
        elif motion.imu and len(own := detect_steps(self.gait.view(GAIT), motion.imu)):
            self.last_own = own[-1:].copy()
            if self.counted_until is None or own[-1, T] > self.counted_until + GONE_AFTER_S:
                steps = own
        if len(steps):
            steps = steps[steps[:, T] > self.last_t]
            self.last_t = float(steps[:, T].max(initial=self.last_t))
            steps[:, T] += motion.clock_offset_s
        return steps

    def _reported_steps(self, message: Steps) -> F64:
        """Convert a `steps` message to rows. A step with no heading borrows that of a recent IMU step."""
        given = {step.t: step for step in message.steps if step.t < message.t + MAX_AHEAD_S}
        steps = np.full((len(given), STEP_COLUMNS), UNKNOWN)
        for row, (t, step) in zip(steps, sorted(given.items()), strict=True):
            if len(self.last_own) and abs(t - self.last_own[0, T]) < _HEADING_HOLDS_S:
                row[:] = self.last_own[0]
            possible = step.length is not None and _STEP_RANGE_M[0] <= step.length <= _STEP_RANGE_M[1]
            row[T], row[LENGTH] = t, step.length if possible else USUAL_STEP_M
            if step.heading is not None:
                row[HEADING], row[POINTED] = step.heading % 360, 1
        self.counted_until = message.t
        return steps


class StepCollector(Struct):
    """Collects the steps of a shard's phones until the localizer uses them.

    A phone may send its motion before it is heard, so phones are kept apart from the roster of tracked devices.
    """

    phones: dict[str, PhoneSteps] = {}

    def accept(self, motions: list[MotionMessage], tick: int) -> list[tuple[str, F64]]:
        """Queue the steps in one tick's motion messages.

        Return a device and its new steps for each message with any.
        """
        stepped = []
        for motion in sorted(motions, key=_sent_at):
            phone = self.phones.get(motion.device)
            if phone is None:
                if len(self.phones) >= MAX_DEVICES:
                    continue
                phone = self.phones[motion.device] = PhoneSteps(motion.clock_offset_s, tick)
            phone.last_message = tick
            if len(steps := phone.take(motion)):
                phone.waiting = np.concatenate((phone.waiting, steps))[-_MAX_WAITING_STEPS:]
                stepped.append((motion.device, steps))
        if tick % GONE_AFTER_S == 0:
            self.phones = {name: p for name, p in self.phones.items() if p.last_message > tick - GONE_AFTER_S}
        return stepped

    def pop_due(self, slots: Mapping[str, int], tick: int) -> dict[int, F64]:
        """Remove and return the steps that are due by this tick, by slot, with their ages in place of their times.

        Every tracked device that sends its motion has an entry, which is empty if it took no step.
        """
        due = {}
        for device, phone in self.phones.items():
            if device in slots and (len(phone.waiting) or phone.last_message >= tick - _SENDING_S):
                count = int(np.count_nonzero(phone.waiting[:, T] <= tick + STEP_S))
                steps, phone.waiting = phone.waiting[:count].copy(), phone.waiting[count:]
                steps[:, T] = tick - steps[:, T]
                due[slots[device]] = steps
        return due


def _sent_at(motion: MotionMessage) -> float:
    message = motion.imu or motion.steps
    return motion.clock_offset_s + (message.t if message else 0.0)
