"""How a solve ended, and what to try."""

from enum import IntEnum


class Status(IntEnum):
    """How a solve ended. A `status` array compares with these directly.

    `CONVERGED` and `INFEASIBLE` are both proved. `NOT_CONVERGED` means that neither proof was
    found, and `NONFINITE` that the input held NaN, an infinity or a negative count or
    temperature.

    Examples:
        >>> import jaxel
        >>> jaxel.Status(int(jaxel.solve([1.0, 2.0]).status)).name
        'INFEASIBLE'
    """

    CONVERGED = 0
    INFEASIBLE = 1
    NOT_CONVERGED = 2
    NONFINITE = 3

    @property
    def advice(self) -> str:
        """One sentence on what this status means and what to try."""
        return _ADVICE[self]


# The status of a solve that has not ended. Users never see it.
RUNNING = -1
# The status of a solve that a bound stopped, since the move will be rejected. Users never see it.
BOUNDED = 4

_ADVICE = {
    Status.CONVERGED: "The solve converged.",
    Status.INFEASIBLE: (
        "No positive weights on the rows meet the equations here: move nearer to the estimate, "
        "or use fewer equations or more rows."
    ),
    Status.NOT_CONVERGED: (
        "The solver proved neither feasibility nor infeasibility: use float64, and rescale rows "
        "that differ by many orders of magnitude."
    ),
    Status.NONFINITE: (
        "The moments hold NaN or an infinity, or a count, survey weight or temperature is "
        "negative: check the data, and keep the parameters where the moment function is defined."
    ),
}
