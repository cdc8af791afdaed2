"""Whether a call is being traced, which JAX has no public function to say."""

from jax.extend.core import find_top_trace


def current_trace() -> str:
    """The name of the innermost transformation's class, such as "BatchTrace" for `vmap`."""
    return type(find_top_trace(())).__name__


def is_tracing() -> bool:
    """Whether this call is inside `jit`, `vmap`, `grad` or another transformation."""
    return current_trace() != "EvalTrace"


def refuse_tracing(name: str, instead: str) -> None:
    """Raise if the host function `name` is being traced. `instead` is the pure function to use."""
    if is_tracing():
        raise ValueError(
            f"{name} runs on the host, so it cannot be traced by jit, vmap or grad. Call it "
            f"outside them, or use the pure function {instead}."
        )
