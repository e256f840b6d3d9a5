"""The places at which an integral over a density must be cut, and how the density behaves there."""

from collections.abc import Callable
from typing import cast

import numpy as np

from ..._numerics.arrays import HUGE, TINY, Array, concatenated, take, two_sum
from ..._numerics.extrapolation import PowerLaw
from ..hints import Features
from ..interface import Law

#: The `Features.power` of a density that is smooth only in the logarithm of the distance.
LOGARITHM = 0
# Distances at which a singular exponent is measured, as shares of the gap to the next feature.
# An exponent that grows inward, as a lognormal's does, counts as it is at the outer two.
EXPONENT_PROBES = np.array([1e-14, 1e-11, 1e-7, 1e-5])
# A measured exponent within this of a multiple of ½ counts as that multiple.
EXPONENT_ATOL = 1e-4
# A singularity of this `Features.order` or more is mild enough for polynomials, and needs no cut.
SMOOTH_ORDER = 6.5
# Caps on the singular values that are kept, lowest `Features.order` first: for any law, and for a
# sum, which has one for each pair. Orders up to JUMP_ORDER are always kept. Those below KINK_ORDER
# are spared the second cap, since it costs more to find them again than to keep them.
MAX_SINGULAR, MAX_SINGULAR_SUMS, JUMP_ORDER, KINK_ORDER = 1000, 150, 1.0, 3.2
# A smoothed singularity is kept only if narrower than this share of the widest cluster.
NARROW_FEATURE = 0.1
# The radius of a singular value's neighbourhood, as a share of the narrowest cluster's width.
NEIGHBOURHOOD = 1e-3
# More features than this are many, as those of a density that a count has copied.
MANY_FEATURES = 16


def breaks_of(law: Law) -> Array:
    """The singular values, the jumps and the finite ends of the support, in increasing order."""
    values = np.concatenate([law.singular, law.jumps.values, law.support])
    return np.unique(values[np.isfinite(values)])


def features_of(law: Law) -> Features:
    """The features of a law's density: as it knows them, or else measured."""
    if (known := (hints := law.hints).features) is not None:
        return known
    # They are kept with the law, since one that wraps another shares its hints but not its support.
    if (found := vars(law).get("_measured_features")) is None:
        found = measured(law.logpdf, np.append(breaks_of(law), hints.remote), *hints.clusters)
        found = found._replace(order=np.where(law.jumps.at(found.place) > 0, 0.0, found.order))
        vars(law)["_measured_features"] = found
    return cast(Features, found)


def has_many_features(law: Law) -> bool:
    """Whether a law is so intricate that a table of it, or an integral over it, is costly."""
    return feature_count(law) > MANY_FEATURES


def feature_count(law: Law) -> int:
    """The number of features, or of singular values if the features would have to be measured."""
    known = law.hints.features
    return len(known.place if known else law.singular)


def log_masses_near(law: Law, features: Features) -> Array:
    """For each feature, a bound on the log probability of its neighbourhood."""
    reach = features.width + NEIGHBOURHOOD * law.hints.clusters[1].min()
    below, above = (law.log_tail(features.place + s * reach, 0.0, s < 0) for s in (1, -1))
    return np.asarray(np.minimum(below, above))


def visible(law: Law, least_log: float) -> Features:
    """The features of a law, but for those beyond a tail of this log probability."""
    own = features_of(law)
    return take(own, (log_masses_near(law, own) > least_log) | np.isin(own.place, law.support))


def measured(
    logpdf: Callable[[Array, Array], Array], singular: Array, centres: Array, widths: Array
) -> Features:
    """The features of a density, from its singular values and its clusters."""
    singular = np.unique(singular[np.isfinite(singular)])
    centres, first = np.unique(centres, return_index=True)
    widths = widths[first]
    gaps = np.diff(singular, prepend=-np.inf, append=np.inf)
    room = np.minimum(np.minimum(gaps[:-1], gaps[1:]), widths.min() + 1e-3 * np.abs(singular))
    d = np.maximum(EXPONENT_PROBES[:, None, None] * room, TINY) * np.array([[-1], [1]])
    logs = logpdf(*map(np.ravel, two_sum(singular, d))).reshape(d.shape)
    exponent, outer = (PowerLaw(d[k:], logs[k:], log=True).exponent for k in (0, 2))
    exponent = np.where((outer > 0) & (outer < exponent - 1), outer, exponent)
    # Where there is no density, or it vanishes faster than any power, it is smooth.
    exponent = np.where(np.abs(exponent) < 100, exponent, 100.0)
    whole = (np.abs(exponent - np.round(exponent)) < EXPONENT_ATOL).all(axis=0)
    half = (np.abs(2 * exponent - np.round(2 * exponent)) < EXPONENT_ATOL).all(axis=0)
    power = np.select([whole, half], [1, 2], LOGARITHM)
    sharp = Features(singular, 0 * singular, power, exponent.min(axis=0) + 1)
    return joined(sharp, clusters(centres, widths))


def clusters(centres: Array, widths: Array) -> Features:
    """The features of humps of mass."""
    return Features(centres, widths, np.ones(len(centres), dtype=int), np.zeros(len(centres)))


def at_places(places: Array | tuple[float, float]) -> Features:
    """The finite ones of some singular values, as features of which nothing more is known."""
    ends = np.extract(np.isfinite(places), places)
    return Features(ends, 0 * ends, np.ones(len(ends), dtype=int), np.full(len(ends), np.inf))


def of_sum(
    first: Features, second: Features, singular: Array, support: tuple[float, float]
) -> Features:
    """The features of A + B. `singular` holds the sums of their singular values, in rows by A."""
    place = np.add.outer(first.place, second.place)
    width = np.hypot.outer(first.width, second.width)
    place[np.ix_(first.width == 0, second.width == 0)] = singular
    # Convolving two singularities with half-integer exponents can give a logarithmic one.
    power = np.multiply.outer(first.power, second.power)
    power = np.where(width > 0, 1, np.where(power > 2, LOGARITHM, power))
    order = np.add.outer(first.order, second.order)
    every = Features(*map(np.ravel, (place, width, power, order)))
    return pruned(every, support, MAX_SINGULAR_SUMS)


def _distinct_singular(features: Features) -> Features:
    """The singular values. Of those at one place, the worst behaviour counts."""
    if len((singular := take(features, features.width == 0)).place) < 2:
        return singular
    singular = take(singular, np.lexsort((singular.order, singular.place)))
    first = np.flatnonzero(np.diff(singular.place, prepend=-np.inf))
    least, most = (f.reduceat(singular.power, first) for f in (np.minimum, np.maximum))
    return take(singular, first)._replace(power=np.where(least == LOGARITHM, least, most))


def without_repeats(features: Features) -> Features:
    """Increasing features, with one for the singular values that rounding has made equal."""
    if np.diff(features.place).all():
        return features
    return joined(_distinct_singular(features), take(features, features.width > 0))


def pruned(features: Features, ends: tuple[float, ...], cap: int = MAX_SINGULAR) -> Features:
    """The features without duplicates, and without any too mild to need a cut, except `ends`."""
    singular, soft = _distinct_singular(features), take(features, features.width > 0)
    orders = np.append(np.sort(singular.order), np.inf).take([cap, MAX_SINGULAR], mode="clip")
    limit = min(SMOOTH_ORDER, max(orders[0], KINK_ORDER), orders[1])
    kept = (singular.order < limit) | (singular.order <= JUMP_ORDER) | np.isin(singular.place, ends)

    whole = np.max(soft.width[soft.order == 0], initial=0)
    sharp = (soft.order < SMOOTH_ORDER) & (soft.width < NARROW_FEATURE * whole)
    soft = take(soft, (soft.order == 0) | sharp)
    if len(soft.place) > 1:
        # Of features that are alike in width and place, the narrowest serves for all.
        soft = take(soft, np.lexsort((soft.order, soft.width)))
        size = np.ceil(np.log2(soft.width) / 2)
        cell = size + 1j * np.clip(np.floor(soft.place / 4.0**size / 4), -HUGE, HUGE)
        soft = take(soft, np.unique(cell, return_index=True)[1])
    return joined(take(singular, kept), soft)


def origins(features: Features, support: tuple[float, float]) -> Features:
    """The features that serve as origins of tables and panels, each well clear of the others."""
    singular, soft = take(features, features.width == 0), take(features, features.width > 0)
    # A hump that a truncation has cut may have its centre just outside.
    inside = np.clip(soft.place, *support)
    soft = take(soft._replace(place=inside), np.abs(soft.place - inside) <= soft.width)
    edges = np.concatenate([[-np.inf], singular.place, [np.inf]])
    after = np.searchsorted(edges, soft.place, side="right") - (soft.place == support[1])
    lo, hi = edges[after - 1], edges[after]
    room = np.minimum(soft.width, (hi - lo) / 2)
    near_lo, near_hi = soft.place - lo < room / 4, hi - soft.place < room / 4
    place = np.where(near_lo, lo + room, np.where(near_hi, hi - room, soft.place))
    clear = (hi - lo > 6 * soft.width) & (place > lo) & (place < hi)
    soft = take(soft._replace(place=place), clear)
    soft = take(soft, np.lexsort((soft.width, soft.place)))
    # A hump is left out if a narrower one lies within its width.
    while len(soft.place) > 1:
        wider = soft.width[1:] >= soft.width[:-1]
        close = np.flatnonzero(np.diff(soft.place) < np.maximum(soft.width[1:], soft.width[:-1]))
        if not len(close):
            break
        close = close[np.diff(close, prepend=-2) > 1]
        soft = take(soft, np.delete(np.arange(len(soft.place)), close + wider[close]))
    return joined(singular, soft)


def joined(*groups: Features) -> Features:
    features = concatenated(groups)
    return take(features, np.argsort(features.place, kind="stable"))
