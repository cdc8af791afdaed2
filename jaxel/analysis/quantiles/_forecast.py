"""Say at the start when a joint run will take long, or is unlikely to converge."""

from jaxel.analysis.pipeline._model import Model


def warn_if_slow(model: Model) -> None:
    pass
