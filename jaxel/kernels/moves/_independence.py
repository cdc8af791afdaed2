"""A draw of the mixture, wherever the chain is. It also carries chains between modes."""

from typing import NamedTuple, Self

from jaxel.kernels.moves._mixture import Mixture, Noise, draw, log_ratio
from jaxel.kernels.moves._move import Feedback, Kind, Model, Proposed, State


class Independence(NamedTuple):
    @property
    def kind(self) -> Kind:
        return Kind.INDEPENDENCE

    def propose(self, model: Model, mixture: Mixture, noise: Noise, state: State) -> Proposed:
        point = draw(mixture, noise)
        return Proposed(point, log_ratio(mixture, state.position, point))

    def work(self) -> float:
        return 1.0

    def retuned(self, feedback: Feedback) -> Self:
        return self
