"""A reduction, told for people."""

from .._laws.densities.interpolated import TABLE_ERROR
from .._laws.interface import Law
from .._laws.report import Report
from .._numerics import budget
from .._numerics.arrays import EPS
from .algebra import ANGLE, MAX, MIN, PRODUCT, SUM
from .many.law import EstimatedLaw
from .reduction import Reduction

# The most steps that a report shows, and the most operands that it shows for one step.
MAX_STEPS_SHOWN = 12

_WORDS = {
    "constant": "a constant{}",
    "function": "a function of {}, by sums over its branches",
    SUM: "the sum of {}, by convolution",
    PRODUCT: "the product of {}, by convolution of logarithms",
    MAX: "the greatest of {}, by the product of cdfs",
    MIN: "the least of {}, by the product of sfs",
    "power": "the power of {}, through logarithms",
    ANGLE: "the angle of {}, through their ratio",
    "cases": "a function of {}, for each point mass",
    "pair": "a function of {}, by an integral over one of them",
    "capped": "a function of {}, from no more than max_evaluations of its values",
}


def report(reduction: Reduction, law: Law, at: float | None) -> Report:
    """The plan, and the errors of all its steps added up. An estimate tells of the part `at`."""
    shown, lines, parts = dict(reduction.names), list[str](), []
    error = budget.TABLE * law.accuracy if reduction.exact else 0.0
    for method, operands, result in reduction.steps:
        names, own = [shown[one] for one in operands], reduction.variables[result].standard
        words = "{}, shifted and scaled" if method == SUM and len(names) == 1 else _WORDS[method]
        shown[result] = f"({len(lines) + 1})"
        lines.append(f"{shown[result]} {words.format(', '.join(_shortened(names)))}")
        if (method in ("pair", "capped") or (method == SUM and own.hints.summands)) and own.report:
            parts.append(own.report)
            error += own.report.probability_error
        elif method == "function" and (found := own.report):
            parts.append(found)
        elif len(names) > 1:
            error += TABLE_ERROR * own.accuracy * (len(names) - 1)
    if reduction.left:
        names = _shortened([shown[one] for one in reduction.left])
        lines.append(f"({len(lines) + 1}) a function of {', '.join(names)}, estimated")
        assert isinstance(law, EstimatedLaw)
        parts.append(law.report if at is None else law.report_at(at))
        error += parts[-1].probability_error
    if reduction.has_scores:
        lines.insert(0, "Normal and dependent inputs are written in uncorrelated scores.")
    methods = [part.method for part in parts if not part.branches]
    notes = dict.fromkeys(note for part in parts for note in part.notes)
    return Report(
        0,
        all(part.proved for part in parts),
        sum(part.evaluations for part in parts),
        max((part.error for part in parts), default=EPS),
        sum(part.unresolved_mass for part in parts),
        sum(part.dropped_mass for part in parts),
        (*_shortened(lines), *notes),
        methods[-1] if methods else "reduced to one variable at a time",
        error,
    )


def _shortened(items: list[str]) -> list[str]:
    half = MAX_STEPS_SHOWN // 2
    return items if len(items) <= MAX_STEPS_SHOWN else [*items[:half], "…", *items[-half:]]
