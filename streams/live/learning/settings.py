"""The settings of learning in `serve`. Only the demo, the benchmarks and the tests change them."""

from dataclasses import dataclass, field

from streams.learning.background import Learner, default_learner
from streams.learning.sampling import SampleLimits
from streams.learning.schedule import ScheduleSettings


@dataclass(frozen=True)
class LearningSettings:
    """What `serve` samples, when it learns, and with which learner."""

    schedule: ScheduleSettings = field(default_factory=ScheduleSettings)
    limits: SampleLimits = field(default_factory=SampleLimits)
    learner: Learner = default_learner
    lowest_priority: bool = True
    """Whether the learner gets only idle time. A test that waits for it on a busy machine turns this off."""
    save_every_s: float = 1500
    """The longest wait before a sample that has changed is stored. It is also stored at each run and at the end."""
    status_every_s: float = 60
    """The interval at which the status is published while the model and the verdict stay the same."""
    give_up_after_s: float = 2 * 3600
    """The time after which a run is ended. It gets only idle time, of which a busy machine may have none."""
