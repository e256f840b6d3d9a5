"""The joint density of two outputs, against OpenTURNS, as ratios within one run.

OMP_NUM_THREADS=1 python tests/benchmarks/joint.py [points [points for OpenTURNS]]
"""

import sys
import time

import numpy as np
import openturns as ot
import openturns.experimental
from scipy import stats

import foldstats as fs

MAPS = {
    "sum and product": ["a + b", "a*b"],
    "complex square": ["a^2 - b^2", "2*a*b"],
    "cusp": ["a^3 - a*b", "b"],
    "two-link arm": ["cos(a) + 0.6*cos(a + b)", "sin(a) + 0.6*sin(a + b)"],
}


def ours(formulas):
    return fs.JointTransform({"a": stats.norm(), "b": stats.norm()}, formulas)


def theirs(formulas):
    function = ot.SymbolicFunction(["a", "b"], formulas)
    return ot.experimental.PushForwardDistribution(function, ot.Normal(2))


def main(points=10**5, few=300):
    print("| map | our µs a point, with construction | OpenTURNS' | ratio | off by over 1e-6 |")
    print("|---|---|---|---|---|")
    for name, formulas in MAPS.items():
        y = ours(formulas).rvs(points, random_state=0)
        start = time.perf_counter()
        density = ours(formulas).pdf(y)
        own = (time.perf_counter() - start) / points
        peer = theirs(formulas)
        start = time.perf_counter()
        other = np.ravel(peer.computePDF(y[:few]))
        each = (time.perf_counter() - start) / few
        differ = np.sum(~np.isclose(other, density[:few], rtol=1e-6, atol=0))
        times = f"{1e6 * own:.3g} | {1e6 * each:.0f} | {each / own:.0f}×"
        print(f"| {name} | {times} | {differ} of {few} |")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
