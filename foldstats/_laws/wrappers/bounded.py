"""An exact law with a limit on the work of each expectation."""

from collections.abc import Callable
from contextlib import suppress

from ..._numerics.arrays import Array
from ..._numerics.cache import lazy
from ..._numerics.work import OutOfWorkError, allowed
from ..interface import EVERYWHERE, NO_POINTS, Diagnosis, Expectation, Law, Weight
from .forwarding import ForwardingLaw

# The values of densities that one expectation may take. They last about four seconds. Once that has
# run out, later expectations get only a share of it.
EXPECTATION_ALLOWANCE, LATER_SHARE = 6e7, 0.1

ESTIMATED = Diagnosis(
    "it is estimated, since the exact integral would take long; rtol=1e-3 accepts that. To let it "
    "finish, pass rtol=1e-9 to the model."
)


class BoundedLaw(ForwardingLaw):
    """The law within. An expectation that runs out of work comes from an estimate of the law.

    That warns, unless the user has accepted a tolerance `rtol`. `share` scales the work.
    """

    def __init__(
        self, law: Law, estimate: Callable[[], Law], rtol: float | None, share: float
    ) -> None:
        super().__init__(law)
        self._estimate, self._rtol, self._share = estimate, rtol, share

    @lazy
    def _estimated(self) -> Law:
        return self._estimate()

    def _bounded(self, ask: Callable[[Law], Expectation]) -> Expectation:
        with suppress(OutOfWorkError), allowed(self._share * EXPECTATION_ALLOWANCE):
            return ask(self._law)
        self._share, found = min(self._share, LATER_SHARE), ask(self._estimated)
        if found.size == float("inf"):
            return found
        return found._replace(diagnosis=ESTIMATED._replace(rtol=self._rtol or 0.0))

    def expect(
        self, weight: Weight, within: tuple[float, float] = EVERYWHERE, points: Array = NO_POINTS
    ) -> Expectation:
        return self._bounded(lambda law: law.expect(weight, within, points))

    def central_moment(self, order: int) -> Expectation:
        return self._bounded(lambda law: law.central_moment(order))
