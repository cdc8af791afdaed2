# The public names: the list of promises. `__init__.py` loads each from here on first use.
from . import equations as equations
from . import numpyro as numpyro
from . import plots as plots
from . import proposals as proposals
from .analysis._calibrate import calibrate as calibrate
from .analysis._compare import compare as compare
from .analysis._dag import dag as dag
from .analysis._estimate import estimate as estimate
from .analysis._fit import fit as fit
from .analysis._quantreg import quantreg as quantreg
from .analysis._ratio_tests import test as test
from .analysis._regression import iv as iv
from .analysis._regression import regression as regression
from .analysis._select import select as select
from .analysis._storage import load as load
from .analysis._warnings import ConvergenceWarning as ConvergenceWarning
from .analysis._warnings import JaxelWarning as JaxelWarning
from .inference._chains import run_chains as run_chains
from .inference._importance import importance_sample as importance_sample
from .inference._start import feasible_start as feasible_start
from .inference._variational import variational as variational
from .kernels._accept import Outcome as Outcome
from .kernels._reversible_jump import ModelPosition as ModelPosition
from .kernels._reversible_jump import reversible_jump as reversible_jump
from .kernels._two_step import two_step as two_step
from .likelihood._equation import Split as Split
from .likelihood._likelihood import log_likelihood as log_likelihood
from .likelihood._likelihood import log_ratio as log_ratio
from .likelihood._likelihood import solve as solve
from .likelihood._mcele import mcele as mcele
from .likelihood._status import Status as Status

__version__: str
