"""The error budget: what each step may lose, as a multiple of a law's `accuracy`.

The accuracy is a hundredth of the promised tolerance, and the steps that add up stay within that.
"""

#: The accuracy of a formula, and of scipy's distributions.
FULL_ACCURACY = 1e-12
#: The promised tolerance.
PROMISE = 100
#: The error allowed in a root found by plain evaluation of g, beside the end of a piece.
PLAIN_ROOT = 10
#: The error allowed in a table of a law. A quantile table is built on another, and gets twice this.
TABLE = 20
#: The error allowed in one term of a sum over the branches. Above it, the term's root is refined.
TERM = 30
#: Error estimates overstate true errors by about this factor. Measured errors are multiplied by it.
MARGIN = 10
#: An estimated error above this gives a warning.
WARNING = MARGIN * PROMISE
