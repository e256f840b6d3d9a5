"""Draw every figure of the manual.

Usage: python figures.py [directory]. By default they replace those in docs/figures.
"""

import sys
from itertools import chain
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import paper
from scipy import stats

import foldstats as fs


def folds():
    return fs.plot.folds(fs.FoldedTransform(stats.norm(0, 1.5), "x^3 - 3*x"), limits=(-5, 5)).figure


def turbine():
    curve = "2*clip((v^3 - 3^3)/(12^3 - 3^3), 0, 1) if v < 25 else 0"
    ax = fs.plot.folds(fs.FoldedTransform(stats.weibull_min(2, scale=9), curve))
    middle, below, _ = ax.child_axes
    middle.set(ylabel="power (MW)", ylim=(-0.1, 2.2))
    below.set_xlabel("wind (m/s)")
    return ax.figure


def projectile():
    family = fs.FoldedTransform(stats.norm(0.7, 0.1), "v^2*sin(2*x)/9.81")
    throws = family(v=20).rvs(300, random_state=0)
    ax = fs.plot.fit(fs.fit(family, throws, {"v": (10, 30)}))
    ax.child_axes[0].set_xlabel("range (m)")
    return ax.figure


def option():
    S = fs.FoldedTransform(stats.lognorm(0.2, scale=100 * np.exp(0.05 - 0.2**2 / 2)))
    butterfly = np.maximum(S - 80, 0) - 2 * np.maximum(S - 100, 0) + np.maximum(S - 120, 0)
    figure, axes = plt.subplots(1, 2, figsize=(9, 3.4), layout="constrained")
    for ax, kind in zip(axes, ("pdf", "cdf"), strict=True):
        butterfly.plot(kind=kind, ax=ax).set_xlabel("payoff")
    return figure


def pendulum(count):
    kick = stats.beta(2, 2, loc=1, scale=0.9)
    swing = fs.ODEMap(lambda t, y, x: [y[1], -np.sin(y[0])], lambda x: [0.0, x], 30.0)
    y, times = np.linspace(-2.6, 2.6, 300), np.linspace(0, 30, count)
    figure, ax = plt.subplots(figsize=(9, 3.8), layout="constrained")
    fs.plot.over_time(fs.density_over_time(kick, swing, y, times), y, times, ax=ax)
    ax.set_ylabel("angle y")
    return figure


def arm():
    angles = {"a": stats.norm(0.4, 0.5), "b": stats.norm(0.3, 0.8)}
    ax = fs.JointTransform(angles, ["cos(a) + 0.6*cos(a + b)", "sin(a) + 0.6*sin(a + b)"]).plot()
    joints, hand = ax.child_axes
    joints.set(xlabel="shoulder angle a", ylabel="elbow angle b")
    hand.set(xlabel="hand, across", ylabel="hand, up", aspect="equal")
    return ax.figure


def phase_plane():
    start = {"angle": stats.norm(1, 0.15), "velocity": stats.norm(0, 0.08)}
    swing = fs.ODEMap(
        lambda t, y: [y[1], -np.sin(y[0])],
        lambda angle, velocity: [angle, velocity],
        20.0,
        output=[0, 1],
    )
    ax = fs.JointTransform(start, swing).plot()
    for panel, title in zip(ax.child_axes, ("t = 0", "t = 20"), strict=True):
        panel.set(xlabel="angle", ylabel="velocity", title=title)
    return ax.figure


def figures(times):
    for draw in (folds, turbine, projectile, option):
        yield draw.__name__, draw()
    yield "pendulum", pendulum(times)
    yield "joint-arm", arm()
    yield "joint-pendulum", phase_plane()


def main(directory=Path(__file__).parents[1] / "figures", times=300, **settings):
    for name, figure in chain(figures(times), paper.figures(**settings)):
        figure.savefig(Path(directory, f"{name}.png"), dpi=85, pil_kwargs={"optimize": True})
        plt.close(figure)


if __name__ == "__main__":
    main(*sys.argv[1:])
