"""The exact distribution of g(X) when g is not invertible, as a scipy object."""

from . import plot
from ._analysis.result import Sensitivity
from ._distribution import FoldedTransform, mixture
from ._errors import FoldError, FoldWarning
from ._folding.branches import Folding
from ._inference.fit import fit
from ._inference.result import FitResult
from ._joint.transform import JointTransform
from ._laws.report import Report
from ._maps.blackbox.map import CallableMap
from ._maps.formula.map import SymbolicMap
from ._maps.iterated import IteratedMap
from ._maps.ode.map import ODEMap
from ._maps.table.map import SampledMap
from ._matching import matching
from ._over_time import density_over_time

__version__ = "0.3.0"

__all__ = [
    "CallableMap",
    "FitResult",
    "FoldError",
    "FoldWarning",
    "FoldedTransform",
    "Folding",
    "IteratedMap",
    "JointTransform",
    "ODEMap",
    "Report",
    "SampledMap",
    "Sensitivity",
    "SymbolicMap",
    "density_over_time",
    "fit",
    "matching",
    "mixture",
    "plot",
]
