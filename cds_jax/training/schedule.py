"""How updates are handed to each kind of device. Only their speed depends on it."""

import dataclasses
from collections.abc import Mapping


@dataclasses.dataclass(frozen=True)
class Schedule:
    """The defaults suit a CPU, where the host and the device are the same cores.

    Attributes:
        scan_length: The updates of the inner loop. Their rows are drawn at once, which costs
            little more than one update's.
        fixed_trips: Whether that loop always makes all its trips, and discards those past the end
            of a block. Before each trip of any other loop, a GPU stops to tell the host whether to
            go on.
        unroll: The updates in one trip, if the trips are fixed.
        compiler_options: XLA's, for the training step.
        steps_in_flight: The streamed updates that may be on the device or queued for it.
        overlaps_evaluation: Whether training goes on while the host evaluates a checkpoint.
    """

    scan_length: int = 32
    fixed_trips: bool = False
    unroll: int = 1
    compiler_options: Mapping[str, bool | int | str] = dataclasses.field(default_factory=dict)
    steps_in_flight: int = 1
    overlaps_evaluation: bool = False


# By platform. `make gpu` times each of the GPU's choices against its alternative.
SCHEDULES = {
    # 25 divides the usual periods of logs and checkpoints, so few updates are discarded.
    "gpu": Schedule(scan_length=25, fixed_trips=True, steps_in_flight=2, overlaps_evaluation=True),
}


def schedule_for(platform: str) -> Schedule:
    return SCHEDULES.get(platform, Schedule())
