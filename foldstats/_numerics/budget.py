"""The error budget: what each step may lose, as a multiple of a law's `accuracy`.

The accuracy is a hundredth of the promised tolerance, and the steps that add up stay within that.
"""

#: The accuracy of a formula, and of scipy's distributions.
FULL_ACCURACY = 1e-12
#: The promised tolerance.
PROMISE = 100
#: A root that is found by plain evaluation, beside the end of a piece.
PLAIN_ROOT = 10
#: A table, against the law that it stands for. One of quantiles rests on another, and has twice it.
TABLE = 20
#: One term of a sum over the branches. If it may err by more, its root is refined.
TERM = 30
#: Error estimates overstate true errors by about this factor. Measured errors are multiplied by it.
MARGIN = 10
#: An estimated error above this gives a warning.
WARNING = MARGIN * PROMISE
