"""An independence proposal from the mixture. It also carries chains between modes."""

from typing import NamedTuple, Self

from jaxel.kernels.moves._mixture import Mixture, Noise, draw, log_density_ratio
from jaxel.kernels.moves._move import CycleState, Feedback, FlatPosterior, Kind, Proposed


class Independence(NamedTuple):
    @property
    def kind(self) -> Kind:
        return Kind.INDEPENDENCE

    def propose(
        self, model: FlatPosterior, mixture: Mixture, noise: Noise, state: CycleState
    ) -> Proposed:
        point = draw(mixture, noise)
        return Proposed(point, log_density_ratio(mixture, state.position, point))

    def work(self) -> float:
        return 1.0

    def retuned(self, feedback: Feedback) -> Self:
        return self
