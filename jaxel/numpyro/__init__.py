"""The bridge to NumPyro: an EL factor for models, starts inside its support, and MCMC kernels.

In the source, start with `_factor.py`. `_kernels.py` wraps jaxel's kernels for
`numpyro.infer.MCMC`.
"""

from jaxel.numpyro._factor import factor, init_to_support
from jaxel.numpyro._kernels import ReversibleJump, TwoStep

__all__ = ["ReversibleJump", "TwoStep", "factor", "init_to_support"]
