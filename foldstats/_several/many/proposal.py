"""Mixtures of normal distributions, from which rare events are sampled."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import special

from ..._numerics.arrays import Array

# The shares of the sample that guard against a poor fit: unshifted, in a widened twin of each
# narrow component, and spread evenly over the components.
UNSHIFTED_SHARE, TWIN_SHARE, EVEN_SHARE = 0.04, 0.15, 0.15
# A coordinate of a mean within so many standard errors of 0 is noise.
SIGNIFICANT = 2.5
# With fewer effective points than this a component is not fitted again.
MIN_POINTS = 8
# From this dimension on, the middle eigenvalues show a scale that most directions share.
COMMON_SCALE_DIMENSION = 8
# Smaller variances are lost in the rounding of a squared distance.
MIN_VARIANCE = 1e-13


class Component(NamedTuple):
    """A normal distribution with some variances along orthonormal axes, and one along the rest."""

    mean: Array
    axes: Array
    variances: Array
    rest: float = 1.0

    @staticmethod
    def at(mean: Array) -> "Component":
        return Component(mean, np.empty((len(mean), 0)), np.empty(0))

    @staticmethod
    def fitted(z: Array, weights: Array, count: float) -> "Component":
        """That of weighted points worth `count` independent ones, less what is only their noise."""
        dimension, weights = len(z), weights / weights.sum()
        mean = z @ weights
        centred = z - mean[:, None]
        if count < 3 * dimension + 20:
            return Component.at(_denoised(mean, count))
        variances, axes = np.linalg.eigh((centred * weights) @ centred.T)
        # Pure noise has its eigenvalues within Marchenko and Pastur's bounds.
        noise, rest = np.sqrt((dimension + 4) / count), 1.0
        if dimension >= COMMON_SCALE_DIMENSION:
            middle = max(variances[1:-1].mean(), MIN_VARIANCE)
            rest = middle if abs(np.log(middle)) > noise / np.sqrt(dimension / 8) else 1.0
        own = np.abs(np.sqrt(np.maximum(variances, 0) / rest) - 1) > 1.2 * noise
        # Across a thin set even a slight error of the mean matters.
        mean = _denoised(mean, count) if variances[0] > 0.02 else mean
        return Component(mean, axes[:, own], np.maximum(variances[own], MIN_VARIANCE), rest)

    def widened(self, amount: float) -> "Component":
        """With more of the variances that are below 1, since those make the weights unbounded."""
        others = len(self.mean) - self.axes.shape[1]
        narrow = np.sum(self.variances < 1) + (self.rest < 1) * others
        every = np.append(self.variances, self.rest)
        wider = every * (1 + amount / np.sqrt(max(narrow, 1))) ** 2
        every = np.maximum(every, np.minimum(wider, 1))
        return self._replace(variances=every[:-1], rest=float(every[-1]))

    def projected(self, basis: Array) -> "Component":
        """The marginal on orthonormal columns."""
        spanned, _ = np.linalg.qr(seen := basis.T @ self.axes)
        within = spanned.T @ seen
        excess, turn = np.linalg.eigh((within * (self.variances - self.rest)) @ within.T)
        variances = np.maximum(excess + self.rest, MIN_VARIANCE)
        return Component(basis.T @ self.mean, spanned @ turn, variances, self.rest)


def _denoised(mean: Array, count: float) -> Array:
    """A mean, shrunk by James and Stein's rule in all but its significant coordinates."""
    insignificant = np.abs(mean) < (SIGNIFICANT + np.log10(len(mean)) / 2) / np.sqrt(count)
    keep = max(1 - insignificant.sum() / (count * np.sum(mean[insignificant] ** 2) + 1e-300), 0.0)
    return np.where(insignificant, keep * mean, mean)


class Proposal:
    """A mixture, with the weights that turn its points into standard normal ones."""

    def __init__(self, components: Sequence[Component], shares: Array) -> None:
        self.components, self.shares = list(components), shares / shares.sum()
        self._means = np.array([one.mean for one in components])
        self._rests = np.array([one.rest for one in components])
        self._shaped = [k for k, one in enumerate(components) if len(one.variances)]
        dimension = self._means.shape[1]
        volumes = [
            np.log(one.variances / one.rest).sum() + dimension * np.log(one.rest)
            for one in components
        ]
        lengths = np.sum(self._means**2, axis=1) / self._rests
        self._offsets = np.log(self.shares) - (np.array(volumes) + lengths) / 2

    @staticmethod
    def guarded(components: Sequence[Component], shares: Array) -> "Proposal":
        """Fitted components, in their order, and then those that guard against their errors."""
        shares = (1 - EVEN_SHARE) * shares / shares.sum() + EVEN_SHARE / len(shares)
        narrow = np.array([min(one.variances.min(initial=1), one.rest) < 0.5 for one in components])
        twins = [one.widened(3) for one, twin in zip(components, narrow, strict=True) if twin]
        every = [*(one.widened(0.4) for one in components), *twins]
        own = [shares * (1 - TWIN_SHARE * narrow), TWIN_SHARE * shares[narrow], [UNSHIFTED_SHARE]]
        return Proposal([*every, Component.at(0 * components[0].mean)], np.concatenate(own))

    @property
    def work(self) -> float:
        """The empirical price of a point and its weight, in the units of `ScoreModel.work`."""
        ranks = sum(len(one.variances) + 1 for one in self.components)
        per_rank = 0.3 + 0.01 * self._means.shape[1]
        return float(0.7 * len(self.shares) + 2 * len(self._shaped) + ranks * per_rank)

    def projected(self, basis: Array) -> "Proposal":
        """The marginal on orthonormal columns."""
        return Proposal([one.projected(basis) for one in self.components], self.shares)

    def points(self, choice: Array, normal: Array) -> Array:
        """The points made from uniform numbers, which choose components, and normal ones."""
        chosen = np.searchsorted(np.cumsum(self.shares)[:-1], choice)
        z: Array = normal * np.sqrt(self._rests).take(chosen) + self._means.T.take(chosen, axis=1)
        for k in self._shaped:
            one, own = self.components[k], np.flatnonzero(chosen == k)
            stretch = np.sqrt(one.variances) - np.sqrt(one.rest)
            z[:, own] += (one.axes * stretch) @ (one.axes.T @ normal[:, own])
        return z

    def log_ratios(self, z: Array) -> Array:
        """For each component, the logarithm of its part of the density over the standard one."""
        logs: Array = (self._means / self._rests[:, None]) @ z + self._offsets[:, None]
        if (self._rests != 1).any():
            logs += np.outer((1 - 1 / self._rests) / 2, np.einsum("ij,ij->j", z, z))
        for k in self._shaped:
            one = self.components[k]
            along = one.axes.T @ z
            along -= (one.mean @ one.axes)[:, None]
            logs[k] -= (1 / one.variances - 1 / one.rest) / 2 @ np.square(along, out=along)
        return logs

    def weights(self, z: Array) -> Array:
        """The standard normal density over that of the mixture."""
        # In single precision exp is several times as fast, and the weights are good to 1e-5.
        ratios = np.exp(self.log_ratios(z), dtype=np.float32)
        return np.asarray(1 / ratios.sum(axis=0, dtype=float))

    def draw(self, count: int, random: np.random.Generator) -> Array:
        """Random points."""
        normal = random.standard_normal((self._means.shape[1], count))
        return self.points(random.random(count), normal)


def effective_count(weights: Array) -> float:
    """The number of equal points that are worth as much as weighted ones."""
    top = weights.max(initial=0.0)
    return float((weights / top).sum() ** 2 / np.sum((weights / top) ** 2)) if top > 0 else 0.0


def refitted(
    components: Sequence[Component], proposal: Proposal, z: Array, weights: Array
) -> tuple[list[Component], Array]:
    """One step of the EM algorithm on weighted points, for the components of a guarded proposal."""
    shares = special.softmax(proposal.log_ratios(z)[: len(components)], axis=0) * weights
    fitted = list(components)
    for k, share in enumerate(shares):
        own = np.flatnonzero(share > 1e-3 * weights)
        if (count := effective_count(share[own])) >= MIN_POINTS:
            fitted[k] = Component.fitted(z[:, own], share[own], count)
    return fitted, shares.sum(axis=1)
