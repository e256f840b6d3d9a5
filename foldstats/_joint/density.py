"""The joint density: Σ f(x) / |det J(x)| over every x with g(x) = y."""

import numpy as np

from .._errors import FoldError, TooManyBranchesError, warn
from .._expression.graph import parameter
from .._laws.report import Report
from .._maps.several.function import Function
from .._numerics import budget
from .._numerics.arrays import TINY, Array, take_columns
from .._numerics.cache import Cache
from .._several.inputs import Inputs
from .._several.patches.axes import OUTSIDE
from .._several.surrogate import MapSurrogate, prepare, surrogate
from .axes import TAILS, Axes
from .checks import InputSample, check_jacobian, undefined_mass
from .cover import Cover
from .enclosure import enclosable
from .formula import FormulaModel, Jacobian
from .model import JointModel, Preimages, directions, join
from .periods import turns_of
from .sampled import SampledModel, noise_of
from .search import search
from .stand_in import StandInModel
from .terms import PreimageWeights
from .totals import DensityTotals, Sums

# Initial divisions of each side of a shell, by the number of inputs: for a formula, and if sampled.
SHELL_PARTS, SAMPLED_SHELL_PARTS = {2: 8, 3: 6}, {2: 32, 3: 12}
# Cells in the cover of the first shell, by the number of inputs. The others have a quarter as many.
MAX_COVER_CELLS = {2: 8000, 3: 24_000}
# For each shell, the cells that may be tried for one point before the point is given up.
MAX_WORK = 200_000, 20_000, 20_000, 1000
# Safety factor on the density that the inputs beyond a shell may add, as g can concentrate them.
CONCENTRATION = 1e3
# Points that show the scale of the outputs, and whether g has a density.
SAMPLE_SIZE = 2048
# If some cells stay unresolved, preimages of this many typical y are sought at once, to fail early.
TRIAL_SIZE = 4
# If a call gives up on at most this many points, their densities are taken as limits instead.
MAX_COLLAPSED = 4
# The distances from which a limit is taken, in spreads of the outputs. Each is a tenth of the last.
LIMIT_DISTANCES = np.array([2e-3, 2e-4, 2e-5, 2e-6])
# A log density that changes by more than this over the last two distances tends to ±inf as a power.
LEAST_CHANGE = 0.02

METHOD = "sums over the preimages of each point"


class JointDensity:
    """The density of m functions of m inputs. Points have a row for each output.

    Attributes
    ----------
    typical
        For each output, a sorted sample of its values.
    scale
        A column with the spread of each output.
    dropped
        The probability that g has no value.
    """

    def __init__(self, inputs: Inputs, g: Function) -> None:
        prepare(g, inputs)
        self.inputs, self.original, tails = inputs, g, list(TAILS)
        if g.costly:
            g, tails = surrogate(g, inputs), [OUTSIDE]
        self.g = g
        linked = {name for link in inputs.links for name in link.names}
        turns = [
            turns_of(g.formulas, name, law) if g.formulas and name not in linked else None
            for name, law in zip(inputs.names, inputs.laws, strict=True)
        ]
        self.axes = Axes(inputs.laws, [each.ends if each else None for each in turns], tails)
        sample = InputSample.of(inputs, SAMPLE_SIZE)
        y = g.values(sample.x)
        self.dropped = undefined_mass(sample, y, inputs.names)
        self.typical = np.sort(np.nan_to_num(y[:, : SAMPLE_SIZE // 2]))
        first, third = np.quantile(self.typical, [0.25, 0.75], axis=1)
        self.scale = np.maximum((third - first) / 2, TINY)[:, None]
        self.model = self._model(sample.x[:, :64])
        check_jacobian(self.model, self.axes, sample, inputs)
        self.terms = PreimageWeights(inputs, turns, self.model, self.axes)
        self._covers: Cache[Cover] = Cache(len(MAX_WORK))
        self._check_folds(y[:, :TRIAL_SIZE])

    def _model(self, x: Array) -> JointModel:
        g, formulas = self.g, self.g.formulas
        if formulas and enclosable(formulas):
            return FormulaModel(formulas, g.names, g.accuracy / 10)
        if isinstance(g, MapSurrogate):
            return StandInModel(g, self.original, self.inputs, self.axes, self.scale)
        exact = Jacobian(formulas, [*map(parameter, g.names)]) if formulas else None
        return SampledModel(g, self.axes, self.scale, noise_of(g, x, self.axes), exact)

    def cover(self, shell: int) -> Cover:
        """The cover of a shell, which is built when first needed."""

        def build() -> Cover:
            m, model = len(self.inputs), self.model
            parts = (SHELL_PARTS if model.proved else SAMPLED_SHELL_PARTS)[m]
            boxes = self.axes.shell(shell, parts, len(model.is_sign))
            most = MAX_COVER_CELLS[m] // (4 if shell else 1)
            return Cover(model, self.axes, boxes, self.typical, most)

        return self._covers.get(shell, build)

    def _check_folds(self, y: Array) -> None:
        """Refuse a map that has too many folds to follow at typical points."""
        cover = self.cover(0)
        if cover.resolved:
            return
        for found in search(self.model, self.axes, cover, y, self.scale, MAX_WORK[0] // 2):
            if len(found.given_up):
                raise TooManyBranchesError(
                    "g has too many folds: the preimages of a typical point cannot be told apart "
                    f"in {MAX_WORK[0] // 2:,} boxes. Narrow or truncate the inputs, or use draws."
                )

    def sums(
        self, y: Array, shells: int | None, kept: list[tuple[Preimages, Array]] | None = None
    ) -> Sums:
        """The sums at finite points, over the first `shells` shells. Their terms go in `kept`."""
        count, model = y.shape[1], self.model
        totals = DensityTotals(count)
        active, allowed = np.arange(count), model.most_refined
        # The density times this area is about the probability of a neighbourhood of y.
        log_area = np.log(np.minimum(np.abs(y), self.scale)).sum(axis=0)
        for shell, tail in enumerate(tails := self.axes.tails[:shells]):
            cover = self.cover(shell)
            batches = search(model, self.axes, cover, y[:, active], self.scale, MAX_WORK[shell])
            for found in batches:
                roots = found.roots._replace(point=active[found.roots.point])
                if len(roots.point):
                    roots, log, error, spent = self.terms.of(roots, y, totals.log, allowed)
                    allowed -= spent
                    totals.add(roots, log, error)
                    if kept is not None:
                        kept.append((roots, log))
                if len(found.critical):
                    log_base = self.terms.log_base(found.critical_x)
                    totals.mark_critical(active[found.critical], log_base)
                totals.vague[active[found.vague]] = True
                if tail:
                    totals.leave_out(active[found.given_up], tails[shell - 1] if shell else np.inf)
            # Outer shells, of probability `tail`, matter only where the density so far is small.
            enough = totals.log + log_area > np.log(CONCENTRATION * tail / model.accuracy)
            active = active[~(enough | totals.failed)[active]]
            if not len(active):
                break
        return totals.result(np.log(self.scale).sum(), model.accuracy)

    def logpdf(self, y: Array, shells: int | None = None) -> Array:
        """The log density, from the preimages in the first `shells` shells; by default, in all."""
        result = np.where(np.isnan(y).any(axis=0), np.nan, -np.inf)
        finite = np.flatnonzero(np.isfinite(y).all(axis=0))
        y = y[:, finite]
        log, error, critical, vague = self.sums(y, shells)
        # A few isolated failures of the search may be points y whose preimage is a whole curve.
        collapsed = np.isinf(error) & ~critical
        collapsed &= self.cover(0).resolved and collapsed.sum() <= MAX_COLLAPSED
        if len(at := np.flatnonzero(critical | collapsed)):
            found, errors = self._limit(y[:, at], shells)
            # A limit of 0 or inf is not trusted if y may be only near a critical value, not on it.
            errors[(vague | collapsed)[at] & ~np.isfinite(found)] = np.inf
            taken = critical[at] | np.isfinite(errors)
            log[at[taken]], error[at[taken]] = found[taken], errors[taken]
        self.check(y, error)
        result[finite] = log
        return result

    def _limit(self, y: Array, shells: int | None) -> tuple[Array, Array]:
        """The log density at critical values, as its greatest directional limit; and the error."""
        m, count = y.shape
        steps = directions(m).T[:, None, :, None] * LIMIT_DISTANCES[:, None, None]
        near = y[:, None, None] + steps * np.maximum(self.scale, 1e-3 * np.abs(y))[:, None, None]
        found = self.sums(near.reshape(m, -1), shells)
        log = found.log.reshape(len(LIMIT_DISTANCES), -1, count)
        unknown = (found.critical | np.isinf(found.error)).reshape(log.shape)
        before, change = log[-2] - log[-3], log[-1] - log[-2]
        # Each step toward y changes a smooth log density a tenth as much, but a power law equally.
        power = (np.abs(change) > LEAST_CHANGE) & ~(np.abs(change) < np.abs(before) / 2)
        # Two rounds of Richardson's extrapolation.
        once = log[1:] + np.diff(log, axis=0) / 9
        twice = once[1:] + np.diff(once, axis=0) / 99
        value = np.where(power, np.sign(change) * np.inf, twice[-1])
        value = np.where(np.isnan(value), log[-1], value)
        error = np.where(np.isfinite(value), np.abs(twice[-1] - twice[-2]), 0.0)
        side = np.argmax(np.where(unknown.any(axis=0), -np.inf, value), axis=0)
        each = np.arange(count)
        doubtful = unknown.any(axis=(0, 1)) & (value[side, each] < np.inf)
        return value[side, each], np.where(doubtful, np.inf, error[side, each])

    def check(self, y: Array, error: Array) -> None:
        """Warn of densities that may miss the promised tolerance."""
        doubtful = np.flatnonzero(~(error <= budget.WARNING * self.model.accuracy))
        if not len(doubtful):
            return
        worst = doubtful[np.argmax(error[doubtful])]
        place = ", ".join(f"{value:.10g}" for value in y[:, worst])
        others = f", and at {len(doubtful) - 1:,} other point(s)," * (len(doubtful) > 1)
        warn(
            f"The density at ({place}){others} may be wrong: not all preimages could be told "
            "apart. Either g has too many folds there, and the inputs should be narrowed, or the "
            "point is too near to a singular value of g for floats."
            if error[worst] == np.inf
            else f"The density at ({place}){others} may have a relative error of up to "
            f"{error[worst]:.0e}: {self.model.cause}"
        )

    def preimages(self, y: Array) -> tuple[Array, Array]:
        """Every x with g(x) = y, as a row, and its probability given y."""
        m = len(y)
        kept: list[tuple[Preimages, Array]] = []
        if np.isfinite(y).all():
            sums = self.sums(y[:, None], None, kept)
            if sums.critical[0]:
                raise FoldError(
                    f"{tuple(y.tolist())} is a critical value of g, so its preimages have no "
                    "weights. Move it off the caustic."
                )
            if sums.log[0] == np.inf:
                raise FoldError(
                    f"The density of the inputs is infinite at a preimage of {tuple(y.tolist())}, "
                    "so its preimages have no weights. Move it a little."
                )
            self.check(y[:, None], sums.error)
        if not kept:
            return np.empty((0, m)), np.empty(0)
        roots, log = join(*(each for each, _ in kept)), np.concatenate([log for _, log in kept])
        side = np.argmax(roots.sides @ np.exp(log - log.max()))
        x, log = self.terms.unwrapped(take_columns(roots, roots.sides[side]))
        weights = np.exp(log - sums.log[0])
        order = np.lexsort(x[::-1])
        # In far tails, a surrogate has roots that g has not.
        order = order[weights[order] > self.model.accuracy * isinstance(self.g, MapSurrogate)]
        return x.T[order], weights[order]

    def report(self) -> Report:
        """How the density is computed, and how accurately."""
        cells, model, g = self.cover(0).cells, self.model, self.g
        how = "proved by interval arithmetic" if model.proved else "seen in samples"
        notes = [
            f"{cells.size:,} boxes cover the inputs. g is one-to-one on {cells.regular.sum():,}, "
            f"as {how}. The others are divided as points need it.",
            *(
                f"g is periodic in {name}, whose density is summed over its turns."
                for name, turns in zip(g.names, self.terms.turns, strict=True)
                if turns is not None
            ),
        ]
        error, evaluations = budget.PROMISE * model.accuracy, self.cover(0).examined
        if isinstance(g, MapSurrogate):
            notes.append(f"g is costly, so a model from {g.evaluations:,} values stands in for it.")
            error, evaluations = max(error, g.error), g.evaluations
        unresolved = 2 * len(g.names) * self.axes.tails[-1]
        return Report(
            0, model.proved, evaluations, g.rtol, unresolved, self.dropped, (*notes,), METHOD, error
        )
