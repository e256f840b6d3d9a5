"""The generic split of a law into its discrete part and its continuous part."""

import numpy as np

from ..._numerics import budget
from ..densities.interpolated import INTRICATE_DENSITY, InterpolatedLaw
from ..error_model import ErrorModel, overall
from ..integrals.features import features_of
from ..integrals.partition import MAX_DROPPED
from ..interface import Law, Part
from .listed import ListedLaw


def parts_of(law: Law, density: Part | None = None) -> list[Part]:
    """The point masses as they are listed, and the density: by default, as a table."""
    values, masses = law.atoms
    if not len(values):
        return [Part(0.0, law)]
    errors = errors_as_listed(law).anywhere()
    if law.has_density and not density:
        table = InterpolatedLaw(law.logpdf, features_of(law), law.support, law.accuracy, [law])
        density = Part(table.log_total, table)
        missing = abs(masses.sum() + np.exp(table.log_total) - 1) - law.unlisted - law.outside
        if not missing < budget.PROMISE * law.accuracy:
            errors += overall(min(2 * missing, 1), INTRICATE_DENSITY)
    listed = Part(float(np.log(masses.sum())), ListedLaw(values, np.log(masses), errors))
    return [listed, density] if density else [listed]


def errors_as_listed(law: Law) -> ErrorModel:
    """The law's errors, plus that of ignoring the point masses that it does not list."""
    if not law.unlisted > MAX_DROPPED:
        return law.errors()
    cause = (
        "the point masses are too many to list here, and that much of their far tail is left out. "
        "Bound that tail with truncate(a, b)."
    )
    return law.errors() + overall(law.unlisted, cause)
