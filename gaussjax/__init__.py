"""Fit, condition and draw very large Gaussian fields, with measured errors.

The chains are Nabil Kahalé's, from "Efficient simulation of high dimensional Gaussian vectors".
The sparse factor follows Vecchia (1988).
"""

import sys as _sys

from gaussjax import bounds, functionals, kernels, plot
from gaussjax._src.backend.exceptions import ConvergenceWarning
from gaussjax._src.diagnostics.empirical import Variogram, variogram
from gaussjax._src.diagnostics.study import MSEStudy, mse_study
from gaussjax._src.fitting.fit import fit
from gaussjax._src.fitting.result import Fit
from gaussjax._src.fitting.validation import CrossValidation
from gaussjax._src.inputs.geometry import latlon
from gaussjax._src.inputs.grid import Grid
from gaussjax._src.linalg.accuracy import Error
from gaussjax._src.methods.base import State
from gaussjax._src.methods.cholesky import Cholesky
from gaussjax._src.methods.coordinate.method import Coordinate
from gaussjax._src.methods.structured import Circulant, Kronecker
from gaussjax._src.methods.sweep import Sweep
from gaussjax._src.methods.vecchia import Vecchia
from gaussjax._src.pickles import register as _register_pickles
from gaussjax._src.probability.result import Probability
from gaussjax._src.probability.run import probability
from gaussjax._src.runs.driver import Interrupted
from gaussjax._src.runs.estimate import estimate
from gaussjax._src.runs.factor import Factor, factor
from gaussjax._src.runs.functions import Functions, sample_functions
from gaussjax._src.runs.results import Estimate, Samples
from gaussjax._src.runs.sample import sample
from gaussjax._src.targets.gaussian import Gaussian, Truncated
from gaussjax._src.targets.hamiltonian import Mixing
from gaussjax._src.version import __version__

__all__ = [
    "Cholesky",
    "Circulant",
    "ConvergenceWarning",
    "Coordinate",
    "CrossValidation",
    "Error",
    "Estimate",
    "Factor",
    "Fit",
    "Functions",
    "Gaussian",
    "Grid",
    "Interrupted",
    "Kronecker",
    "MSEStudy",
    "Mixing",
    "Probability",
    "Samples",
    "State",
    "Sweep",
    "Truncated",
    "Variogram",
    "Vecchia",
    "__version__",
    "bounds",
    "estimate",
    "factor",
    "fit",
    "functionals",
    "kernels",
    "latlon",
    "mse_study",
    "plot",
    "probability",
    "sample",
    "sample_functions",
    "variogram",
]


_register_pickles(_sys.modules[__name__], kernels)
