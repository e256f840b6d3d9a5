"""An exact law with a limit on the work of each expectation."""

from collections.abc import Callable
from contextlib import suppress

from ..._numerics.arrays import Array
from ..._numerics.cache import lazy
from ..._numerics.work import OutOfWorkError, allowed
from ..interface import EVERYWHERE, NO_POINTS, Diagnosis, Expectation, Law, Weight
from .forwarding import ForwardingLaw

# The values of densities that one expectation may take. They last about four seconds.
EXPECTATION_ALLOWANCE = 6e7

ESTIMATED = Diagnosis(
    "it is estimated, since the exact integral would take long. To let that finish, pass "
    "rtol=1e-9 to the model."
)


class BoundedLaw(ForwardingLaw):
    """The law within, until an expectation runs out of work. From then on they are estimated."""

    def __init__(self, law: Law, estimate: Callable[[], Law]) -> None:
        super().__init__(law)
        self._estimate, self._has_run_out = estimate, False

    @lazy
    def _estimated(self) -> Law:
        return self._estimate()

    def _bounded(self, ask: Callable[[Law], Expectation]) -> Expectation:
        if not self._has_run_out:
            with suppress(OutOfWorkError), allowed(EXPECTATION_ALLOWANCE):
                return ask(self._law)
        self._has_run_out, found = True, ask(self._estimated)
        return found._replace(diagnosis=ESTIMATED) if found.size < float("inf") else found

    def expect(
        self, weight: Weight, within: tuple[float, float] = EVERYWHERE, points: Array = NO_POINTS
    ) -> Expectation:
        return self._bounded(lambda law: law.expect(weight, within, points))

    def central_moment(self, order: int) -> Expectation:
        return self._bounded(lambda law: law.central_moment(order))
