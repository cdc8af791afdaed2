# The public names: the list of promises. `__init__.py` loads each from here on first use.
from . import equations as equations
from . import proposals as proposals
from .kernels._accept import Outcome as Outcome
from .kernels._two_step import two_step as two_step
from .likelihood._equation import Split as Split
from .likelihood._likelihood import log_likelihood as log_likelihood
from .likelihood._likelihood import log_ratio as log_ratio
from .likelihood._likelihood import solve as solve
from .likelihood._mcele import mcele as mcele
from .likelihood._status import Status as Status

__version__: str
