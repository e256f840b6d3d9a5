"""The package must survive the loss of scipy's private names."""

import subprocess
import sys

import numpy as np
import pytest
from numpy.testing import assert_allclose

from foldstats import _scipy

PROGRAM = """
import sys
from scipy import stats
base, module = stats.norm(), sys.modules[stats.rv_continuous.__module__]
frozen = module.rv_continuous_frozen
stats.rv_continuous.freeze = lambda self, *args, **kwds: frozen(self, *args, **kwds)
del module.rv_continuous_frozen, module.rv_frozen, module._ShapeInfo
import foldstats as fs
print(fs.FoldedTransform(base, "a*x^2")(3).mean())
"""


@pytest.mark.slow
def test_import_and_freezing_need_none_of_them():
    done = subprocess.run([sys.executable, "-c", PROGRAM], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert abs(float(done.stdout) - 3) < 1e-10


def test_the_tableau_of_dop853_has_its_orders():
    a, b, c, *errors = _scipy.dop853_tableau()
    assert_allclose(a.sum(axis=1), c, atol=1e-14)
    assert_allclose([b @ c**k for k in range(8)], 1 / np.arange(1, 9), rtol=1e-13)
    for weights, order in zip(errors, (5, 3), strict=True):
        moments = [weights[: len(c)] @ c**k for k in range(order + 1)]
        assert_allclose(moments[:-1], 0, atol=1e-14)
        assert abs(moments[-1]) > 1e-6
