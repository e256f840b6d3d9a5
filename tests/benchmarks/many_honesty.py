"""How often the true error of an estimated law exceeds the one that it reports.

OMP_NUM_THREADS=1 python tests/benchmarks/many_honesty.py [--problems 200] [--rtol 1e-3 1e-2]
    [--tail 1e-6] [--cap 300]
"""

import argparse
import time
import warnings

import numpy as np
from many_problems import KINDS, problem, true_error

from foldstats._laws.answers import Answers


@np.errstate(all="ignore")
def errors(law, truth, tails):
    """Rows of the true and the reported errors of both tails, at quantiles of the law."""
    rows = []
    for upper, true_tail in enumerate([truth.cdf, truth.sf]):
        y = law.quantile(np.array(tails), bool(upper))
        true = np.abs(law.tail(y, 0.0, bool(upper)) / true_tail(y) - 1)
        rows += zip(true, [Answers(law).tail_error(one, np.inf) for one in y], strict=True)
    return rows


def summary(label, rows):
    ratios = np.divide(*np.transpose(rows))
    print(
        f"{label}: exceeded in {np.sum(ratios > 1)} of {len(ratios)}; true / reported: median "
        f"{np.median(ratios):.2f}, greatest {max(ratios):.2f}"
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--problems", type=int, default=200)
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--rtol", type=float, nargs="+", default=[1e-3], help="taken in turn")
    parser.add_argument("--tail", type=float, help="ask for this tail, and not for the bulk")
    parser.add_argument("--cap", type=int, help="max_evaluations")
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    worst, single = [], []
    for seed in range(options.first, options.first + options.problems):
        start, case = time.process_time(), problem(seed)
        law = case.law(rtol := options.rtol[seed // len(KINDS) % len(options.rtol)], options.cap)
        single += (
            own := errors(law, case.truth, [options.tail or 0.07, *[0.3] * (not options.tail)])
        )
        if options.tail or options.cap:
            worst.append(max(own, key=lambda row: row[0] / row[1]))
        else:
            worst.append((true_error(law, case.truth), law.report.probability_error))
        error, reported = worst[-1]
        print(
            f"{seed:3} {KINDS[seed % len(KINDS)].__name__:12} rtol {rtol:.0e}  true {error:.1e}  "
            f"reported {reported:.1e}  {time.process_time() - start:4.1f} s",
            "EXCEEDED" * bool(error > reported),
            flush=True,
        )
    summary("the worst of each law", worst)
    summary("single probabilities", single)
