"""Proposals for `two_step`. Each takes any pytree as the parameter."""

from jaxel.kernels._hamiltonian import hamiltonian
from jaxel.kernels._proposals import (
    Proposal,
    exponential_power,
    independent,
    normal,
    student_t,
    truncated_normal,
)

__all__ = [
    "Proposal",
    "exponential_power",
    "hamiltonian",
    "independent",
    "normal",
    "student_t",
    "truncated_normal",
]
