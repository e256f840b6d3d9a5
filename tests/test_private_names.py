"""The package must survive the loss of scipy's private names."""

import subprocess
import sys

import pytest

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
