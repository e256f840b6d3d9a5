"""The pure parts of a law that has no better way to them: its point masses, and its density."""

import numpy as np

from ..._errors import warn
from ..densities.interpolated import InterpolatedLaw
from ..integrals.features import features_of
from ..integrals.partition import MAX_DROPPED
from ..interface import Law, Part
from .listed import ListedLaw


def parts_of(law: Law) -> list[Part]:
    """The point masses as they are listed, and a table of the density."""
    values, masses = law.atoms
    if not len(values):
        return [Part(0.0, law)]
    warn_of_unlisted(law)
    parts = [Part(float(np.log(masses.sum())), ListedLaw(values, np.log(masses)))]
    if law.has_density:
        density = InterpolatedLaw(law.logpdf, features_of(law), law.support, law.accuracy)
        parts.append(Part(density.log_total, density))
    return parts


def warn_of_unlisted(law: Law) -> None:
    """Warn before a law's listed point masses are taken for all of them."""
    if law.unlisted > MAX_DROPPED:
        warn(
            f"The point masses are too many to list here, and a probability of {law.unlisted:.1e} "
            "in their far tail is left out. Bound that tail with truncate(a, b)."
        )
