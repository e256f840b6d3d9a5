"""The law of X, given what is known of g(X)."""

from collections.abc import Callable

import numpy as np

from .._errors import FoldError, ImpossibleError, UndefinedError
from .._folding.unfolding import crossings
from .._maps.chain import Chain
from .._maps.restriction import Restriction
from .._numerics import budget
from .._numerics.arrays import Array, quietly
from .densities.interpolated import InterpolatedLaw
from .discrete.listed import ListedLaw, mapped_masses
from .error_model import ErrorModel, overall
from .folded.transform import TransformedLaw
from .folded.views import log_preimages
from .image import image
from .integrals.features import breaks_of, measured
from .interface import Law, Part
from .wrappers.forwarding import InexactLaw, built_on
from .wrappers.mixture import mixed

# Samples of a posterior density between neighbouring marks, in the search for its modes.
SAMPLES = 8
# A mode whose log density is this far below the highest gets no cuts of its own.
LOWEST_HUMP = 100


def given(base: Law, chain: Chain, y: float | tuple[float, float], noise: Law | None = None) -> Law:
    """X given g(X) = y, or g(X) + noise = y, or g(X) in the closed interval y."""
    if isinstance(y, tuple):
        return given_interval(base, chain, *y)
    return (
        given_value(base, chain, y) if noise is None else given_noisy_value(base, chain, y, noise)
    )


@quietly
def given_value(base: Law, chain: Chain, y: float) -> Law:
    """X given g(X) = y."""
    if image(base, chain).log_pmf(np.array([y]))[0] > -np.inf:
        return given_interval(base, chain, y, y)
    roots = [_roots(weight, law, chain, y) for weight, law in base.parts if law.has_density]
    x, logs = map(np.concatenate, zip(*roots, strict=True)) if roots else np.empty((2, 0))
    if not (logs > -np.inf).any():
        raise UndefinedError(
            f"Y never takes the value {y:g}, so nothing can be said of X. Compare it with "
            "Y.support(); if it was measured with an error, give noise=."
        )
    evidence = np.logaddexp.reduce(base.logpdf(x)) + np.log(np.ptp(base.quartiles) or 1.0)
    return built_on(ListedLaw(x, logs), base.errors(), log_probability=min(evidence, 0))


def _roots(log_weight: float, base: Law, chain: Chain, y: float) -> tuple[Array, Array]:
    try:
        law = TransformedLaw(base, chain, np.exp(log_weight))
    except ImpossibleError:
        return np.empty(0), np.empty(0)
    x, logs = log_preimages(law, y)
    return x, logs + log_weight + law.log_probability


@quietly
def given_interval(base: Law, chain: Chain, lo: float, hi: float) -> Law:
    """X given lo ≤ g(X) ≤ hi."""
    chain, parts = chain.then(Restriction(lo, hi)), []
    for log_weight, law in base.parts:
        try:
            if not law.has_density:
                kept, law = _weighted_masses(law, chain, lambda y: np.log(y == y))
            else:
                folded = TransformedLaw(law, chain, np.exp(log_weight), wrap=False)
                kept, law = folded.log_probability, folded.base
                if not folded.listed:
                    raise FoldError("g has too many branches to list those that Y has come from.")
        except ImpossibleError:
            continue
        parts.append(Part(log_weight + kept, law))
    return _mixed(parts, base.errors(), 0.0, f"Y never lies in [{lo:g}, {hi:g}]")


@quietly
def given_noisy_value(base: Law, chain: Chain, y: float, noise: Law) -> Law:
    """X given g(X) + noise = y."""
    # If a point mass of Y plus one of the noise equals y, those cases take all the probability.
    values, masses = noise.atoms
    exact = image(base, chain).log_pmf(y - values) + np.log(masses)
    if (exact > -np.inf).any():
        hits = np.flatnonzero(exact > -np.inf)
        return mixed([Part(exact[i], given_value(base, chain, y - values[i])) for i in hits])

    parts = []
    for log_weight, law in base.parts:
        if not law.has_density:
            kept, law = _weighted_masses(law, chain, lambda g: noise.logpdf(y - g))
            parts.append(Part(log_weight + kept, law))
            continue
        for value, mass in zip(values, masses, strict=True):
            roots = ListedLaw(*_roots(log_weight + np.log(mass), law, chain, y - value))
            parts.append(Part(roots.log_total, roots))
        if noise.has_density:
            kept, law = _weighted_density(law, chain, y, noise)
            parts.append(Part(log_weight + kept, law))
    # The weights are densities in y. Times the noise's width, they are rough probabilities.
    log_width = np.log(np.ptp(noise.quartiles) or 1.0)
    errors = base.errors() + noise.errors()
    return _mixed(parts, errors, log_width, f"Y plus the noise never takes the value {y:g}")


def _mixed(parts: list[Part], errors: ErrorModel, log_width: float, impossible: str) -> Law:
    if not any(part.log_weight > -np.inf for part in parts):
        raise UndefinedError(f"{impossible}, so nothing can be said of X. See Y.support().")
    evidence = np.logaddexp.reduce([part.log_weight for part in parts]) + log_width
    return built_on(mixed(parts), errors, log_probability=min(evidence, 0))


def _weighted_masses(law: Law, chain: Chain, log_likelihood: Callable[[Array], Array]) -> Part:
    x, masses = law.atoms
    logs = np.fmax(log_likelihood(chain._outcomes(x)[0]), -np.inf)
    listed = ListedLaw(x, logs + np.log(masses))
    if law.unlisted:
        kept, mapped = mapped_masses(law, chain)
        if kept > -np.inf:
            likelihood = mapped.expect(lambda y, _: (log_likelihood(y), np.ones(len(y))))
            evidence = kept + np.log(likelihood.value)
            if (lost := -np.expm1(listed.log_total - evidence)) > budget.PROMISE * law.accuracy:
                cause = (
                    "that much of the posterior lies among point masses of X that are too many to "
                    "list, and is left out. Narrow X with domain=(a, b)."
                )
                return Part(listed.log_total, InexactLaw(listed, overall(lost, cause)))
    return Part(listed.log_total, listed)


def _weighted_density(base: Law, chain: Chain, y: float, noise: Law) -> Part:
    """The density f(x) k(y − g(x)), tabulated between the places where either factor changes."""
    try:
        folded = TransformedLaw(base, chain, wrap=False)
    except ImpossibleError:
        return Part(-np.inf, base)
    pieces, base = folded.full.pieces, folded.base

    def logpdf(x: Array, dx: Array) -> Array:
        # A point beside the end of a piece belongs to the piece on its own side.
        inside = np.where(dx == 0, x, np.nextafter(x, np.copysign(np.inf, dx)))
        g = pieces(np.where(np.isin(x, singular), inside, x))
        return np.asarray(np.fmax(base.logpdf(x, dx) + noise.logpdf(y - g), -np.inf))

    def preimages(errors: Array) -> Array:
        return crossings(pieces, np.unique(y - errors))[2]

    ends = pieces.x[~pieces.stationary]
    singular = np.concatenate([ends, breaks_of(base), preimages(breaks_of(noise))])
    singular = np.unique(singular[np.isfinite(singular)])
    of_noise = preimages(noise.hints.marks)
    known = np.concatenate([singular, pieces.x.ravel(), base.hints.marks, of_noise])
    known = np.unique(known[np.isfinite(known)])
    x = np.linspace(known[:-1], known[1:], 2 * SAMPLES + 1)[1::2].T.ravel()
    logs = logpdf(x, 0 * x)
    if not (top := logs.max()) > -np.inf:
        return Part(-np.inf, base)
    centres, widths = humps(x, logs, LOWEST_HUMP)
    features = measured(logpdf, singular, centres, widths)
    accuracy = max(10 * folded.accuracy, noise.accuracy)
    law = InterpolatedLaw(lambda x, dx: logpdf(x, dx) - top, features, base.support, accuracy, [])
    log_weight = law.log_total + top + folded.log_probability
    if law.misfit > budget.PROMISE * accuracy:
        errors = overall(law.misfit, "the noise is too narrow for floats.")
        return Part(log_weight, InexactLaw(law, errors))
    return Part(log_weight, law)


def humps(x: Array, logs: Array, depth: float) -> tuple[Array, Array]:
    """The maxima of a sampled log density within `depth` of its top, and the reach of each."""
    padded = np.pad(logs, 1, constant_values=-np.inf)
    is_summit = (logs > padded[:-2]) & (logs >= padded[2:])
    summits = np.flatnonzero(is_summit & (logs > logs.max() - depth))
    widths = [np.abs(x[logs < logs[i] - 1] - x[i]).min(initial=np.ptp(x)) for i in summits]
    return x[summits], np.array(widths)
