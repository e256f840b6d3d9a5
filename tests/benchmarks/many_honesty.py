"""How often the true error of an estimated law exceeds the one that it reports.

OMP_NUM_THREADS=1 python tests/benchmarks/many_honesty.py [--problems 200] [--rtol 1e-3 1e-2]
"""

import argparse
import time

import numpy as np
from many_problems import KINDS, problem, true_error

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--problems", type=int, default=200)
    parser.add_argument("--rtol", type=float, nargs="+", default=[1e-3], help="taken in turn")
    options = parser.parse_args()
    ratios = []
    for seed in range(options.problems):
        start, case = time.process_time(), problem(seed)
        law = case.law(rtol := options.rtol[seed // len(KINDS) % len(options.rtol)])
        error, reported = true_error(law, case.truth), law.report.probability_error
        ratios.append(error / reported)
        print(
            f"{seed:3} {KINDS[seed % len(KINDS)].__name__:12} rtol {rtol:.0e}  true {error:.1e}  "
            f"reported {reported:.1e}  {time.process_time() - start:4.1f} s",
            "EXCEEDED" * (error > reported),
            flush=True,
        )
    print(f"exceeded in {np.sum(np.array(ratios) > 1)} of {len(ratios)}")
    print(f"true / reported: median {np.median(ratios):.2f}, greatest {max(ratios):.2f}")
