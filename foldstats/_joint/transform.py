"""The public joint distribution."""

import operator
import reprlib
from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import combinations
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import stats

from .._distribution import FoldedTransform
from .._errors import FoldError, UndefinedError, named_values
from .._expression.graph import Node, parameter, substitute
from .._family import inputs as given
from .._family.model import Model
from .._family.model_source import ModelSource
from .._family.operators import shortened
from .._laws.interface import Random
from .._laws.report import Report
from .._maps.several.coerce import Stack, function_of_some
from .._maps.several.function import Function
from .._numerics.arrays import quietly
from .._numerics.cache import Cache, lazy
from .._plotting import draw
from .._several.calls import Unbound, as_function, is_capped
from .._several.inputs import Inputs
from .._several.many.stand_in import stand_ins
from .density import JointDensity
from .outputs import outputs_of
from .picture import picture

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Seed = int | np.random.Generator | np.random.RandomState | None
# `cov` finds a covariance from the variance of A + COV_WEIGHT · B, with B scaled to A's spread.
COV_WEIGHT = 0.75


class JointTransform:
    """Several outputs of one model: the joint distribution of Y = g(X).

    Each output is a `FoldedTransform`, and all of them share one draw of the inputs. As in scipy's
    multivariate distributions, the components of a point are on the last axis.

    Two or three continuous inputs with as many outputs also have a density. It is
    Σ f(x) / |det J(x)| over every x with g(x) = y, so g need not be invertible, and is infinite on
    the *caustics*, the images of the *folds* det J = 0.

    Parameters
    ----------
    base : dict, multivariate_normal or multivariate_t
        Inputs by name, as for `FoldedTransform`, with their shapes fixed.
    gs : dict, list, callable or ODEMap
        The outputs: formulas or callables in a list, or in a dict by name, where each may use
        those before it; a callable that returns them all, in a sequence or a dict; or an `ODEMap`
        with a list as ``output``. Outputs without names are y0, y1 and so on.
    domain : dict, optional
        Conditions inputs on intervals, as in ``{"a": (0, None)}``.
    correlation : dict, array_like or DataFrame, optional
        Correlations of normal scores, as in ``{("a", "b"): 0.6}``, or as a matrix.
    rtol, max_evaluations : optional
        As for `FoldedTransform`. The runs of a callable or an ODE serve all the outputs.
    seed : int or numpy Generator, optional
        The default source of randomness for `rvs`.

    Attributes
    ----------
    dim : int
        The number of outputs.

    Notes
    -----
    For formulas, interval arithmetic proves that no preimage is missed, and the density has a
    relative error of at most 1e-9. A black box is sampled, and is good to 1e-6 in the bulk.

    Examples
    --------
    >>> from scipy import stats
    >>> import foldstats as fs
    >>> Y = fs.JointTransform({"a": stats.norm(), "b": stats.norm()}, ["a^2 - b^2", "2*a*b"])
    >>> print(f"{Y.pdf([1, 1]):.10f}")
    0.0277448617
    >>> Y.preimages([3, 4])
    (array([[-2., -1.], [ 2.,  1.]]), array([0.5, 0.5]))
    >>> J = fs.JointTransform(dict.fromkeys("abc", stats.norm()), {"u": "a + c", "v": "b + c"})
    >>> print(f"{(J['u'] - J['v']).var():.4f} {J.transform('u > 0 and v > 0').mean():.3f}")
    2.0000 0.333
    """

    __iter__ = None

    def __init__(
        self,
        base: Any,
        gs: Any,
        *,
        domain: Mapping[str, Sequence[float | None]] | None = None,
        correlation: Mapping[tuple[str, str], float] | ArrayLike | None = None,
        rtol: float | None = None,
        max_evaluations: int | None = None,
        seed: Seed = None,
    ) -> None:
        if not given.has_several(base):
            raise TypeError(
                "The base must be a dict of inputs by name, a multivariate_normal or a "
                f"multivariate_t, not {type(base).__name__}."
            )
        self._families, self._links = given.named_inputs(base, (), domain, correlation)
        cap = None if max_evaluations is None else given.checked_cap(max_evaluations)
        self._outputs = outputs_of(gs, base, self._inputs, cap)
        model = given.model_of_inputs(self._families, self._links)
        self._model = replace(model, rtol=None if rtol is None else given.checked_rtol(rtol))
        inputs = {parameter(name): node for name, node in model.named.items()}
        self._nodes = {name: substitute(one, inputs) for name, one in self._outputs.nodes.items()}
        self._random = _generator(seed)
        self._marginals: Cache[FoldedTransform] = Cache(self.dim)

    @lazy
    def _inputs(self) -> Inputs:
        return quietly(given.fixed_inputs)(self._families, self._links)

    @lazy
    def _density(self) -> JointDensity:
        _check_density(self._inputs, self.dim)
        return quietly(JointDensity)(self._inputs, self._outputs.whole)

    def __getstate__(self) -> dict[str, Any]:
        return {key: one for key, one in vars(self).items() if key not in ("_inputs", "_density")}

    def __repr__(self) -> str:
        return f"JointTransform({{{given.shown_inputs(self._families)}}}, {self._outputs.shown})"

    @property
    def dim(self) -> int:
        """The number of outputs."""
        return len(self._nodes)

    def _points(self, y: ArrayLike) -> NDArray[np.float64]:
        try:
            if np.iscomplexobj(y):
                raise TypeError
            points = np.asarray(y, dtype=float)
        except (TypeError, ValueError):
            raise TypeError(f"y must be an array of real numbers, not {reprlib.repr(y)}.") from None
        if points.shape[-1:] != (self.dim,):
            raise FoldError(
                f"The last axis of y must hold the {self.dim} outputs, but its shape is "
                f"{points.shape}. To join arrays, use np.stack([...], axis=-1)."
            )
        return points

    @quietly
    def pdf(self, y: ArrayLike) -> NDArray[np.float64] | np.float64:
        """The joint density.

        On a caustic, or on the image of a kink or of an edge, it is the greatest of its limits.

        Parameters
        ----------
        y : array_like, shape (..., dim)
            Points.

        Returns
        -------
        float or ndarray, shape (...)

        Examples
        --------
        >>> from scipy import stats
        >>> import foldstats as fs
        >>> Y = fs.JointTransform({"a": stats.uniform(), "b": stats.uniform()}, ["a + b", "a*b"])
        >>> Y.pdf([[1, 0.09], [1, 0.25], [1, 0.3]])
        array([2.5, inf, 0. ])
        """
        return np.asarray(np.exp(self.logpdf(y)))[()]

    @quietly
    def logpdf(self, y: ArrayLike) -> NDArray[np.float64] | np.float64:
        """The logarithm of `pdf`, also where that underflows.

        Examples
        --------
        >>> from scipy import stats
        >>> import foldstats as fs
        >>> Y = fs.JointTransform({"a": stats.norm(), "b": stats.norm()}, ["a^2", "a + b"])
        >>> print(f"{Y.logpdf([10_000, 100]):.4f}")
        -5007.1362
        """
        density, points = self._density, self._points(y)
        log = density.logpdf(points.reshape(-1, self.dim).T)
        return log.reshape(points.shape[:-1])[()]

    @quietly
    def rvs(
        self, size: int | Sequence[int] | None = None, random_state: Seed = None
    ) -> NDArray[np.float64]:
        """Random draws: g of draws of the inputs. Under `max_evaluations`, a model of g stands in.

        Parameters
        ----------
        size : int or tuple of int, optional
            By default, one point.
        random_state : int or numpy Generator, optional

        Returns
        -------
        ndarray, shape (*size, dim)

        Examples
        --------
        >>> from scipy import stats
        >>> import foldstats as fs
        >>> Y = fs.JointTransform({"a": stats.norm(), "b": stats.norm()}, ["a^2", "a + b"])
        >>> Y.rvs().shape, Y.rvs((4, 3), random_state=0).shape
        ((2,), (4, 3, 2))
        """
        shape = () if size is None else np.broadcast_shapes(size)
        random = self._random if random_state is None else _generator(random_state)
        inputs, g = self._inputs, self._outputs.whole
        x = inputs.sample(int(np.prod(shape)), random or stats.norm.random_state)
        y = (self._stand_in if any(map(is_capped, self._nodes.values())) else g).values(x)
        for output, k in np.argwhere(np.isnan(y))[:1]:
            raise UndefinedError(
                f"{[*self._nodes][output]} has no value at {named_values(inputs.names, x[:, k])}. "
                "Give it one there, as with where(...), or narrow the inputs with domain=."
            )
        return y.T.reshape(*shape, self.dim)

    @lazy
    def _stand_in(self) -> Function:
        """The outputs as they are modelled from the runs that the marginals have made."""
        for name in self._nodes:
            self.marginal(name)
        leaves, inputs = [*map(parameter, self._inputs.names)], self._inputs
        found = stand_ins([*self._outputs.nodes.values()], leaves, inputs)
        return Stack([as_function(node, leaves, inputs.names) for node in found.with_misses])

    def __getitem__(self, name: str | int) -> FoldedTransform:
        """One output, as from `marginal`."""
        return self.marginal(name)

    def marginal(self, i: str | int) -> FoldedTransform:
        """The distribution of one output: by name, or counted from 0. ``J[i]`` is the same.

        The marginals are functions of the same draw of the inputs, so they can be combined.

        Examples
        --------
        >>> from scipy import stats
        >>> import foldstats as fs
        >>> Y = fs.JointTransform({"a": stats.norm(), "b": stats.norm()}, ["a^2", "a + b"])
        >>> print(f"{Y.marginal(0).cdf(1):.8f} {Y.marginal(1).var():.8f}")
        0.68268949 2.00000000
        """
        names = [*self._nodes]
        try:
            name = i if isinstance(i, str) else names[operator.index(i)]
        except IndexError:
            raise FoldError(f"The outputs are numbered 0 to {self.dim - 1}, not {i}.") from None
        except TypeError:
            raise TypeError(f"marginal takes the name or number of an output, not {i!r}.") from None
        if name not in names:
            raise FoldError(f"There is no output {name!r}. The outputs are {', '.join(names)}.")
        model = replace(self._model, node=self._nodes[name])
        return self._marginals.get(name, lambda: self._distribution(model, name))

    def transform(self, g: Any) -> FoldedTransform:
        """The distribution of a function of the outputs and the inputs, such as a joint event.

        Parameters
        ----------
        g : str, sympy expression or callable
            It takes any of them by name. A callable whose arguments have other names takes the
            outputs, in order. As in `FoldedTransform`, any further name is a shape.

        Examples
        --------
        >>> from scipy import stats
        >>> import foldstats as fs
        >>> J = fs.JointTransform({"a": stats.norm(), "b": stats.norm()}, {"u": "a + b", "v": "a"})
        >>> print(f"{J.transform('u > 0 and v > 0').mean():.6f}")
        0.375000
        """
        nodes: dict[str, Node] = {**self._model.named, **self._nodes}
        function, by_position = function_of_some(g, [*nodes], [*self._nodes])
        model = given.with_function(self._model, nodes, Unbound(function, g, by_position))
        return self._distribution(model, repr(function))

    def _distribution(self, model: Model, label: str) -> FoldedTransform:
        shown = f"{label} of {shortened(repr(self))}"
        return FoldedTransform(ModelSource(model, shown).family())

    def mean(self) -> NDArray[np.float64]:
        """The means of the outputs; inf or nan for one that has none.

        Examples
        --------
        >>> from scipy import stats
        >>> import foldstats as fs
        >>> Y = fs.JointTransform({"a": stats.norm(), "b": stats.expon()}, ["a^2", "a + 2*b"])
        >>> Y.mean().round(8)
        array([1., 2.])
        """
        return np.array([self.marginal(i).mean() for i in range(self.dim)])

    def cov(self) -> NDArray[np.float64]:
        """The covariance matrix. An output that has no variance has no covariances, which are nan.

        Examples
        --------
        >>> from scipy import stats
        >>> import foldstats as fs
        >>> Y = fs.JointTransform({"a": stats.norm(), "b": stats.expon()}, ["a + b", "a + 2*b"])
        >>> Y.cov().round(8)
        array([[2., 3.], [3., 5.]])
        """
        outputs = [self.marginal(i) for i in range(self.dim)]
        variances = np.array([output.var() for output in outputs])
        result: NDArray[np.float64] = np.where(np.eye(self.dim), variances, np.nan)
        spread = np.sqrt(variances)
        for i, j in combinations(np.flatnonzero(np.isfinite(variances)), 2):
            if not spread[i] * spread[j]:
                result[i, j] = result[j, i] = 0.0
                continue
            # Use var(A + weight·B): a sum simplifies more often than A·B, and has no peak at zero.
            # The weight keeps the sum from being constant, or from being dominated by one output.
            weight = COV_WEIGHT * spread[i] / spread[j]
            both = (outputs[i] + weight * outputs[j]).var()
            result[i, j] = result[j, i] = (both - variances[i] * (1 + COV_WEIGHT**2)) / (2 * weight)
        return result

    @quietly
    def preimages(self, y: ArrayLike) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
        """Every x with g(x) = y, and its probability given Y = y.

        Those in far tails that add nothing to the density may be left out.

        Parameters
        ----------
        y : array_like, shape (dim,)
            One point, which is not on a caustic.

        Returns
        -------
        x : ndarray, shape (n, dim)
            The preimages, in increasing order of the first input.
        weights : ndarray, shape (n,)

        Examples
        --------
        >>> from scipy import stats
        >>> import foldstats as fs
        >>> Y = fs.JointTransform({"a": stats.norm(), "b": stats.expon()}, ["a + b", "a*b"])
        >>> Y.preimages([3, 2])
        (array([[1., 2.], [2., 1.]]), array([0.62245933, 0.37754067]))
        """
        density, point = self._density, self._points(y)
        if point.ndim != 1:
            raise TypeError("preimages takes one y at a time, since their number varies with y.")
        return density.preimages(point)

    def report(self) -> Report:
        """How the density is found, and what is left out. See `Report`."""
        return self._density.report()

    def plot(self, *, ax: "Axes | None" = None) -> "Axes":
        """Draw two inputs with the folds of g, and the density with its caustics.

        Parameters
        ----------
        ax : matplotlib Axes, optional
            Where to draw.

        Returns
        -------
        matplotlib Axes
            Its ``child_axes`` are the panels of the inputs and of the outputs.

        Examples
        --------
        >>> from scipy import stats
        >>> import foldstats as fs
        >>> cusp = fs.JointTransform({"a": stats.norm(), "b": stats.norm()}, ["a^3 - a*b", "b"])
        >>> ax = cusp.plot()
        """
        if self.dim != 2:
            raise FoldError("plot needs two outputs. Draw each of them with marginal(i).plot().")
        density = self._density
        picture(ax := draw.axes(ax, (9, 4.2)), density)
        return ax


def _check_density(inputs: Inputs, outputs: int) -> None:
    if len(inputs) not in (2, 3) or outputs != len(inputs):
        raise FoldError(
            "A joint density needs two or three inputs, and as many outputs as inputs, but there "
            f"are {len(inputs)} and {outputs}. Use marginal(i) for the density and the report of "
            "one output, transform(...) for a joint event, or rvs."
        )
    for name, law in zip(inputs.names, inputs.laws, strict=True):
        if len(law.atoms.values) or law.unlisted:
            raise FoldError(
                f"The input {name} has point masses, so the outputs have no joint density. "
                "marginal(i) gives the law of each output alone."
            )
    if not all(np.diag(link.factor).all() for link in inputs.links):
        raise FoldError("Some inputs determine another, so the outputs have no joint density.")


def _generator(seed: Seed) -> Random | None:
    if seed is None or isinstance(seed, np.random.RandomState):
        return seed
    if seed is np.random:  # type: ignore[comparison-overlap]
        return stats.norm.random_state
    return np.random.default_rng(seed)
