"""The rule that takes its weights from screening the data before training."""

from typing import TYPE_CHECKING

from cds_jax.errors import CdsError
from cds_jax.sharing.base import Rule, Values, Weighing

if TYPE_CHECKING:
    from cds_jax.sharing.rules import Sharing


class Screen(Rule):
    """Shares the stretches that a task's own data predicts, and that earn as much as it does."""

    reads_values, screens = False, True

    def weigh(self, sharing: "Sharing", values: Values, *_: object) -> Weighing:
        if values.screened is None:
            raise CdsError(
                "The rule screen judges data by a task's own, which a checkpoint does not hold. "
                "`cds select` and cds_jax.select give its weights."
            )
        return Weighing(values.screened)
