"""How updates are handed to each kind of device. Only their speed depends on it."""

import dataclasses
from collections.abc import Mapping


@dataclasses.dataclass(frozen=True)
class Schedule:
    """The defaults suit a CPU, where the host and the device are the same cores.

    Attributes:
        block_options: XLA's, for a block of updates from a table that exchanges no gradients.
        runs_ahead: Whether training goes on while the host logs, saves and evaluates.
    """

    block_options: Mapping[str, str] = dataclasses.field(default_factory=dict)
    runs_ahead: bool = False


# An update of small networks is some 140 kernels of a few microseconds. So a whole block, loops
# included, becomes one CUDA graph, in which kernels that do not depend on each other overlap.
ONE_GRAPH = {
    "xla_gpu_enable_command_buffer": "FUSION,CUBLAS,CUBLASLT,CUDNN,CUSTOM_CALL,WHILE,CONDITIONAL",
    "xla_gpu_command_buffer_scheduling_mode": "CONCURRENT",
}
# By platform. `make gpu` times each of the GPU's options against its alternative.
SCHEDULES = {"gpu": Schedule(ONE_GRAPH, runs_ahead=True)}


def schedule_for(platform: str) -> Schedule:
    return SCHEDULES.get(platform, Schedule())
