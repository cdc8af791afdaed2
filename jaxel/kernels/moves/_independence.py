"""An independence proposal from the mixture. It also carries chains between modes.

`benchmarks/shortcuts.py independence` sets it against a random walk alone.
"""

from typing import NamedTuple, Self

from jaxel.kernels._target import Target
from jaxel.kernels.moves._mixture import Mixture, Modes, Noise, draw, log_density_ratio
from jaxel.kernels.moves._move import CycleState, Feedback, Kind, Proposed
from jaxel.likelihood._likelihood import Likelihood


class Independence(NamedTuple):
    @classmethod
    def untuned(cls, likelihood: Likelihood, modes: Modes, theta1_size: int) -> Self:
        return cls()

    @property
    def kind(self) -> Kind:
        return Kind.INDEPENDENCE

    def propose(self, model: Target, mixture: Mixture, noise: Noise, state: CycleState) -> Proposed:
        point = draw(mixture, noise)
        return Proposed(point, log_density_ratio(mixture, state.position, point))

    def work(self) -> float:
        return 1.0

    def retuned(self, feedback: Feedback) -> Self:
        return self
