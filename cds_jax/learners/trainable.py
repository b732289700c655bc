"""Parameters together with the state of their optimiser."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import optax

from cds_jax.learners.networks import Params


class Trainable(NamedTuple):
    params: Params
    optimizer: optax.OptState


@dataclasses.dataclass(frozen=True)
class Adam:
    """Adam, with a learning rate that falls along a cosine to `final_share` of itself over `steps`.

    With `decay`, it is AdamW.
    """

    rate: float
    final_share: float = 1.0
    steps: int = 1
    decay: float = 0.0

    @property
    def _transform(self) -> optax.GradientTransformation:
        rate = optax.cosine_decay_schedule(self.rate, self.steps, self.final_share)
        return optax.adamw(rate, weight_decay=self.decay) if self.decay else optax.adam(rate)

    def init(self, params: Params) -> Trainable:
        return Trainable(params, self._transform.init(params))

    def step(self, trainable: Trainable, gradients: Params) -> Trainable:
        updates, optimizer = self._transform.update(
            gradients, trainable.optimizer, trainable.params
        )
        return Trainable(optax.apply_updates(trainable.params, updates), optimizer)

    def minimize(
        self, trainable: Trainable, loss: Callable, aux: bool = False
    ) -> tuple[Trainable, Any]:
        """One step down `loss(params)`, and what `loss` returned before it."""
        value, gradients = jax.value_and_grad(loss, has_aux=aux)(trainable.params)
        return self.step(trainable, gradients), value
