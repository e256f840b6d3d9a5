"""Multiple precision, for the few values that doubles cannot give."""

import threading
from typing import Any, TypeAlias

Real: TypeAlias = Any  # an mpmath number; its `context` fixes the precision of work on it

# Enough bits for the value at a fold to survive any ordinary cancellation.
SOME_BITS = 256
# Twice the exponent range of doubles: a square can cancel to the smallest float and stay exact.
ALL_BITS = 2304

_local = threading.local()


def precise(x: float, bits: int = ALL_BITS) -> Real:
    """x as an mpmath number, in a context that is neither global nor shared between threads."""
    contexts = _local.__dict__
    if str(bits) not in contexts:
        import mpmath

        contexts[str(bits)] = mpmath.MPContext()
        contexts[str(bits)].prec = bits
    return contexts[str(bits)].mpf(float(x))
