"""What every sharing rule offers to the training step."""

import abc
import dataclasses
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple

from jax import Array
from jax.typing import ArrayLike

if TYPE_CHECKING:
    from cds_jax.sharing.rules import Sharing

RuleState = Any


class Values(NamedTuple):
    """What a rule may look at. The compiler drops the work behind whatever it leaves unread.

    Attributes:
        q: Conservative Q of each transition for its target task, [tasks, batch].
        policy_q: The same for an action that the policy draws in that state, [tasks, batch].
        q_by_task: Q of each transition for every task, [any task, tasks, batch].
        same_skill: Whether the task that logged it has the target's skill, [tasks, batch].
        screened: For a rule that `screens`, [tasks, batch]: 1 where screening takes a transition, 0
            where it refuses one, and otherwise -1. None if it has decided nothing.
    """

    q: Array
    policy_q: Array
    q_by_task: Array
    same_skill: Array
    screened: Array | None = None


class Weighing(NamedTuple):
    """A rule's answer for a batch.

    Attributes:
        weights: [tasks, batch], own transitions included.
        state: The rule's state after this batch.
        metrics: Each is [tasks], and is logged.
        own_chance: The probability that an own transition takes its weight in place of 1.
    """

    weights: Array
    state: RuleState = ()
    metrics: Mapping[str, Array] = {}
    own_chance: float = 0.0


@dataclasses.dataclass(frozen=True)
class Rule(abc.ABC):
    """Turns values into weights. A subclass's own settings are its config section."""

    reads: ClassVar[tuple[str, ...]] = ()  # The settings of `sharing` that it reads.
    needs_critic: ClassVar[bool] = True  # False if it can weigh the data of a plain clone.
    needs_skills: ClassVar[bool] = False
    shares: ClassVar[bool] = True
    screens: ClassVar[bool] = False  # Whether the data is screened for it before training.

    def init(self, tasks: int) -> RuleState:
        """Everything that `weigh` changes, as a tree of arrays. Checkpoints keep it."""
        return ()

    @abc.abstractmethod
    def weigh(
        self, sharing: "Sharing", values: Values, own: int, state: RuleState, importance: ArrayLike
    ) -> Weighing:
        """For a batch whose first `own` entries are each task's own.

        `importance` is 1, or [tasks, batch] if the borrowed entries were not drawn evenly.
        """

    def weigh_afterwards(self, sharing: "Sharing", values: Values, state: RuleState) -> Array:
        """Weights for a batch of borrowed transitions alone, by the state of a checkpoint."""
        return self.weigh(sharing, values, 0, state, 1.0).weights
