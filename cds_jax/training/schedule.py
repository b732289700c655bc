"""How updates are handed to each kind of device. Only their speed depends on it."""

import dataclasses
from collections.abc import Mapping


@dataclasses.dataclass(frozen=True)
class Schedule:
    """The defaults suit a CPU, where the host and the device are the same cores.

    Attributes:
        block_options: XLA's, for a block of updates from a table that exchanges no gradients.
        steps_in_flight: The streamed updates that may be on the device or queued for it.
        runs_ahead: Whether training goes on while the host logs, saves and evaluates.
    """

    block_options: Mapping[str, str] = dataclasses.field(default_factory=dict)
    steps_in_flight: int = 1
    runs_ahead: bool = False


# An update of small networks is some 150 kernels of a few microseconds. So a whole block, loops
# included, becomes one CUDA graph, in which kernels that do not depend on each other overlap.
ONE_GRAPH = {
    "xla_gpu_enable_command_buffer": "FUSION,CUBLAS,CUBLASLT,CUDNN,CUSTOM_CALL,WHILE,CONDITIONAL",
    "xla_gpu_command_buffer_scheduling_mode": "CONCURRENT",
}
# By platform. `make gpu` times each of the GPU's choices against its alternative.
SCHEDULES = {"gpu": Schedule(ONE_GRAPH, steps_in_flight=2, runs_ahead=True)}


def schedule_for(platform: str) -> Schedule:
    return SCHEDULES.get(platform, Schedule())
