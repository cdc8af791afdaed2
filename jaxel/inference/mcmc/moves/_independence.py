"""A draw of the mixture, wherever the chain is. It also carries chains between modes."""

from typing import Any, NamedTuple, Self

from jaxel.inference.mcmc.moves._mixture import Mixture, draw, log_ratio
from jaxel.inference.mcmc.moves._move import Feedback, Kind, Model, Noise, Proposed, Record, State


class Independence(NamedTuple):
    @property
    def kind(self) -> Kind:
        return Kind.INDEPENDENCE

    def propose(self, model: Model, mixture: Mixture, noise: Noise, state: State) -> Proposed:
        point = draw(mixture, noise.normal, noise.stretches(len(noise.normal)), noise.uniforms)
        return Proposed(point, log_ratio(mixture, state.position, point))

    def work(self) -> float:
        return 1.0

    def summarise(self, xp: Any, records: Record) -> None:
        return None

    def retuned(self, feedback: Feedback) -> Self:
        return self
