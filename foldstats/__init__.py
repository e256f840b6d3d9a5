"""The exact distribution of g(X) when g is not invertible, as a scipy object."""

from . import plot
from ._distribution import FoldedTransform
from ._errors import FoldError, FoldWarning
from ._fitting.fit import fit
from ._fitting.result import FitResult
from ._maps.blackbox.map import CallableMap
from ._maps.formula.map import SymbolicMap
from ._maps.iterated import IteratedMap
from ._maps.ode.map import ODEMap
from ._maps.table.map import SampledMap
from ._over_time import density_over_time
from ._records.folding import Folding
from ._records.report import Report

__all__ = [
    "CallableMap",
    "FitResult",
    "FoldError",
    "FoldWarning",
    "FoldedTransform",
    "Folding",
    "IteratedMap",
    "ODEMap",
    "Report",
    "SampledMap",
    "SymbolicMap",
    "density_over_time",
    "fit",
    "plot",
]
