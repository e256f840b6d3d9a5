"""The law of a function whose inputs cannot be taken apart."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from .._errors import UndefinedError, named_values
from .._laws.discrete.decomposition import errors_as_listed
from .._laws.discrete.listed import ListedLaw
from .._laws.error_model import EXACT, combined
from .._laws.integrals.partition import MAX_DROPPED
from .._laws.interface import Law
from .._laws.wrappers.abridged import AbridgedLaw, likely_support
from .._laws.wrappers.forwarding import FunctionLaw
from .._maps.several.function import Function
from .._numerics.arrays import BLOCK
from .._numerics.work import unlimited
from .._parallel import sharing_workers
from .inputs import Inputs
from .many.law import FEW_VALUES, GREATEST_RTOL, LEAST_RTOL, is_met_by_few_values
from .patches.law import modelled_law
from .surrogate import LEAST_FOR_SURROGATE, MapSurrogate, prepare, surrogate
from .two.law import two_inputs


def by_two_inputs(g: Function, inputs: Inputs, rtol: float | None) -> Law | None:
    """For two inputs with densities. A costly g is modelled first.

    It is None if an estimate is better: one that meets `rtol` from few values, or a cap.
    """
    with sharing_workers():
        # Whether a Python function takes arrays shows only when it is called.
        if g.formulas is None and not g.is_capped:
            prepare(g, inputs)
        if not g.costly:
            return two_inputs(g, inputs)
        if g.max_evaluations < LEAST_FOR_SURROGATE[2]:
            return None
        with unlimited():
            if (
                rtol
                and LEAST_RTOL <= rtol <= GREATEST_RTOL
                and is_met_by_few_values(g, inputs, rtol)
            ):
                return None
            return modelled_law(surrogate(g, inputs, FEW_VALUES * bool(rtol), rtol), inputs)


def reporting(law: Law, model: MapSurrogate) -> Law:
    """A law that was found from a model of g, with the evidence for that model as its own."""
    report = law.report and replace(
        law.report, evaluations=model.evaluations, probability_error=model.error
    )
    return FunctionLaw(law, EXACT, law.direct_sample, report)


def at_point_masses(g: Function, laws: Sequence[Law]) -> Law:
    """For independent inputs without densities: g at every combination of their values."""
    atoms = [law.atoms for law in laws] or [ListedLaw(np.zeros(1), np.zeros(1)).atoms]
    shape = tuple(len(values) for values, _ in atoms)
    y, logs = np.empty((2, int(np.prod(shape))))

    def at(flat: np.ndarray, column: int) -> np.ndarray:
        indices = np.unravel_index(flat, shape)
        return np.array([a[column][k] for a, k in zip(atoms, indices, strict=True)])

    for start in range(0, len(y), 8 * BLOCK):
        block = np.arange(start, min(start + 8 * BLOCK, len(y)))
        y[block], logs[block] = g(at(block, 0)), np.log(at(block, 1)).sum(axis=0)
    lost = np.flatnonzero(~np.isfinite(y))
    if (mass := np.exp(logs[lost]).sum()) > MAX_DROPPED:
        worst = at(lost[np.argmax(logs[lost])], 0)
        where = named_values(g.names, worst, 10)
        raise UndefinedError(
            f"g has no finite value at {where}. The inputs have probability {mass:.3g} of falling "
            "on such points. Give g a value there, as with where(...), or leave them out with "
            "domain={name: (a, b)}."
            if laws
            else "g has no finite value."
        )
    y, logs = np.delete(y, lost), np.delete(logs, lost)
    endless = not np.isfinite([law.support for law in laws]).all()
    listed = ListedLaw(y, logs, combined(map(errors_as_listed, laws)).anywhere())
    return AbridgedLaw(listed, likely_support(logs, y), EXACT) if endless else listed
