"""Batch calibration: the stream's models fitted to past trades, with diagnostics. See docs/fit.md.

fitting, options, results   the entry point, what it takes and what it returns
parts, checks, summaries    a model's likelihoods with their data; what the data and the draws can bear
methods, threads            the methods by name, and the threads that run them
modes, mle, lattice         the posterior's peaks, maximum likelihood, and FM's own filter
samplers/                   Metropolis, and the papers' samplers with latent variables
evidence/                   marginal likelihoods, by importance sampling and by Chib's method
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from streamfilter.calibration.fitting import fit
    from streamfilter.calibration.options import FitOptions
    from streamfilter.calibration.results import Fit

__all__ = ["Fit", "FitOptions", "fit"]

# Imported at first use, so that `--help` does not wait for Numba, SciPy and ArviZ.
_MODULES = {"Fit": "results", "FitOptions": "options", "fit": "fitting"}


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_MODULES[name]}"), name)
