"""The choice of a method for the sum of a fixed or random number of independent copies."""

from contextlib import suppress

import numpy as np

from ..._errors import FoldError, UnfinishedError
from ..._numerics.arrays import quietly
from ..._numerics.work import OutOfWorkError, allowed
from ..arithmetic.copies import CopiesLaw
from ..discrete.listed import ListedLaw, check_finite
from ..integrals.features import MANY_FEATURES, features_of
from ..interface import Law, Part
from ..wrappers.abridged import without_mass
from ..wrappers.affine import affine
from ..wrappers.mixture import mixed
from . import by_convolution
from .law import TotalLaw
from .on_lattice import on_lattice
from .summand import Summand

# The most terms other than 0 that a lattice takes. Floats place a sum to 1e-14 √n of its spread.
MAX_TERMS = 1e9
# Convolution takes more, if the sum lies within this many of its deviations from 0.
MAX_OFF_CENTRE = 1e3
# It is the better method for up to FEW_COPIES copies of any term. So it is for a fixed number of
# a term with at most FEW_FEATURES singular values and point masses, if they are up to
# FEW_SIMPLE_COPIES or the `Features.order` of the sum is at most ROUGH_ORDER.
FEW_COPIES, FEW_FEATURES, FEW_SIMPLE_COPIES, ROUGH_ORDER = 2, 4, 8, 12
# It hands over to the lattice after this many values of densities; or after the second number, if
# the lattice can resolve the term.
CONVOLUTION_ALLOWANCE, SHORT_ALLOWANCE = 3.5e7, 1e7
# A lattice cannot resolve a hump that is this many of its widths from 0 or from another feature.
MAX_SCALE_RATIO = 6e3
# The sum of such a hump is found for each count apart, if the counts are no more than this.
MAX_SEPARATE_COUNTS = 400
# That of normal terms is so found from this ratio on, for up to MAX_NORMAL_COUNTS counts.
NARROW_NORMAL, MAX_NORMAL_COUNTS = 100, 5000


@quietly
def random_sum(term: Law, count: Law) -> Law:
    """The sum of N copies: Σ P(N = n) X*ⁿ."""
    check_finite(term, "A term of the sum")
    check_finite(count, "The number of terms")
    summand = Summand.of(term, count)
    n, is_fixed = summand.count.mean, summand.count.is_fixed
    if is_fixed and n == 1:
        return term
    if is_fixed and n and (normal := term.hints.normal):
        return affine(term, (n - n**0.5) * normal[0], n**0.5)
    if n > MAX_TERMS and n * (1 - term.pmf(np.zeros(1))[0]) > MAX_TERMS:
        _check_size(summand)
        return by_convolution.of_count(summand)
    if n and not term.hints.summands and summand.smooth_part:
        with suppress(OutOfWorkError, UnfinishedError), allowed(CONVOLUTION_ALLOWANCE):
            if law := _without_lattice(summand):
                return law
    return on_lattice([summand]) or by_convolution.of_count(summand)


def _check_size(summand: Summand) -> None:
    """Refuse a sum of very many terms, unless convolution can find it."""
    term, n = summand.term, summand.count.mean
    if summand.count.is_fixed and term.has_density:
        mean, variance = (term.central_moment(order).value for order in (1, 2))
        if not n * mean**2 > MAX_OFF_CENTRE**2 * variance:
            return
    raise FoldError(
        f"A sum may have {MAX_TERMS:.0e} terms on average, and this one has {n:.3g}. If a term has "
        "a variance, use the normal limit instead: its mean is E[N] E[X], and its variance is "
        "E[N] Var[X] + Var[N] E[X]²."
    )


def _without_lattice(summand: Summand) -> Law | None:
    """The law of a sum that is too rough for a lattice, or too narrow in its peaks; else None."""
    term, count, part = summand.term, summand.count, summand.smooth_part
    assert part is not None
    features = features_of(part.law)
    sharp = np.union1d(features.place[features.width == 0], term.atoms.values)
    is_simple = len(sharp) <= FEW_FEATURES
    width = features.width[(features.width > 0) & (features.order == 0)].min(initial=np.inf)
    ratio = np.abs(np.append(features.place, sharp)).max() / width
    if count.is_fixed:
        order = features.order[features.width == 0].min(initial=np.inf) * count.mean
        is_rough = (
            count.mean <= FEW_SIMPLE_COPIES or order <= ROUGH_ORDER or ratio > MAX_SCALE_RATIO
        )
        suits = count.mean <= FEW_COPIES or (is_simple and is_rough)
        suits &= len(features.place) <= MANY_FEATURES or ratio > MAX_SCALE_RATIO
        with allowed(np.inf if ratio > MAX_SCALE_RATIO else SHORT_ALLOWANCE):
            return by_convolution.of_count(summand) if suits else None
    if term.hints.normal and ratio > NARROW_NORMAL:
        return _of_normals(summand)
    is_apart = is_simple and not len(term.atoms.values)
    is_apart = is_apart and abs(part.law.quartiles[1]) > MAX_SCALE_RATIO * width
    listed = count.listed(MAX_SEPARATE_COUNTS) if is_apart else None
    return by_convolution.for_each_count(summand, listed) if listed else None


def _of_normals(summand: Summand) -> Law | None:
    """A mixture of normal laws, one for each count; or None if they are too many."""
    if (listed := summand.count.listed(MAX_NORMAL_COUNTS)) is None:
        return None
    term, some = summand.term, listed.n > 0
    n, masses, (mean, _) = listed.n[some], np.exp(listed.logs[some]), term.hints.normal or (0, 0)
    copies = CopiesLaw(affine(term, -mean, 1.0), n * mean, np.sqrt(n), masses / masses.sum())
    none = Part(float(listed.log_pmf(np.zeros(1))[0]), ListedLaw(np.zeros(1), np.zeros(1)))
    law = mixed([none, Part(float(np.log(masses.sum())), copies)])
    errors = summand.errors() + without_mass(listed.left_out)
    return TotalLaw(law, [summand], errors, "a normal law for each number of terms")
