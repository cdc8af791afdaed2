# The public names: the list of promises. `__init__.py` loads each from here on first use.
from . import equations as equations
from . import numpyro as numpyro
from . import plots as plots
from . import proposals as proposals
from .analysis.calibration._calibrate import calibrate as calibrate
from .analysis.estimation._estimate import estimate as estimate
from .analysis.estimation._ratio_tests import test as test
from .analysis.moments._compare import compare as compare
from .analysis.moments._fit import fit as fit
from .analysis.quantiles._quantreg import quantreg as quantreg
from .analysis.regression._regression import iv as iv
from .analysis.regression._regression import regression as regression
from .analysis.selection._dag import dag as dag
from .analysis.selection._select import select as select
from .inference.approximate._importance import importance_sample as importance_sample
from .inference.approximate._variational import variational as variational
from .inference.mcmc._chains import run_chains as run_chains
from .inference.search._start import feasible_start as feasible_start
from .kernels._accept import Outcome as Outcome
from .kernels._two_step import two_step as two_step
from .kernels.selection._reversible_jump import ModelPosition as ModelPosition
from .kernels.selection._reversible_jump import reversible_jump as reversible_jump
from .likelihood._equation import Split as Split
from .likelihood._likelihood import log_likelihood as log_likelihood
from .likelihood._likelihood import log_ratio as log_ratio
from .likelihood._likelihood import solve as solve
from .likelihood._mcele import mcele as mcele
from .likelihood._status import Status as Status
from .results._storage import load as load
from .results._table import table as table
from .runtime._warnings import ConvergenceWarning as ConvergenceWarning
from .runtime._warnings import JaxelWarning as JaxelWarning

__version__: str
