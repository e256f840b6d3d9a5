"""No preimage of a random map is missed, by comparison with Newton's method from a grid."""

import numpy as np
import pytest
import sympy
from numpy.testing import assert_allclose
from scipy import stats

import foldstats as fs

FORMS = (
    "{u}*{v}",
    "{u}**3/4",
    "sin(2*{u} + {v})",
    "exp({u}/2)",
    "1/({u} + {v}/2 - 0.3)",
    "Abs({u} - 0.4*{v} + 0.2)",
    "atan({u}*{v})",
    "sqrt(1 + {u}**2)",
)


def random_map(random, names):
    def term():
        u, v = random.permutation(names)[:2]
        return f"({random.normal():.2f})*{random.choice(FORMS).format(u=u, v=v)}"

    return [f"{name} + {term()} + {term()}" for name in names]


def by_brute_force(texts, names, y, starts):
    """The distinct roots that are found, and |det J| at them."""
    symbols = {name: sympy.Symbol(name, real=True) for name in names}
    g, m = sympy.Matrix([sympy.sympify(text, symbols) for text in texts]), len(names)
    jet = sympy.lambdify([*symbols.values()], [*g, *g.jacobian([*symbols.values()])])
    x = np.reshape(np.meshgrid(*[np.linspace(-4.1, 4, starts)] * m), (m, -1)).T
    with np.errstate(all="ignore"):
        for _ in range(50):
            rows = np.transpose(np.broadcast_arrays(*jet(*x.T)))
            miss, jacobian = y - rows[:, :m], rows[:, m:].reshape(-1, m, m)
            det = np.abs(np.linalg.det(jacobian))
            jacobian[~(det > 1e-12)] = np.eye(m)
            x = x + np.clip(np.linalg.solve(jacobian, miss[..., None])[..., 0], -0.5, 0.5)
    found = np.abs(miss).max(axis=1) < 1e-12
    distinct = np.unique(x[found].round(6), axis=0, return_index=True)[1]
    return x[found][distinct], det[found][distinct]


@pytest.mark.parametrize(
    "seed", [pytest.param(k, marks=[pytest.mark.slow] * (k >= 6)) for k in range(32)]
)
def test_random_maps(seed):
    random, names = np.random.default_rng(seed), ["a", "b", "c"][: 2 + (seed % 4 == 3)]
    texts = random_map(random, names)
    Y = fs.JointTransform(dict.fromkeys(names, stats.norm()), texts)
    for y in Y.rvs(3, random_state=random):
        x, weights = Y.preimages(y)
        roots, dets = by_brute_force(texts, names, y, 30 if len(names) == 2 else 10)
        inner = np.abs(roots).max(axis=1) < 8
        distances = np.abs(roots[inner, None] - x).max(axis=2)
        assert inner.any() and ((distances < 1e-7).sum(axis=1) == 1).all()
        terms = stats.norm.pdf(roots[inner]).prod(axis=1) / dets[inner]
        own = Y.pdf(y) * weights[distances.argmin(axis=1)]
        assert_allclose(own, terms, 1e-8, 1e-12 * terms.sum())
