"""Draws plan.png, the picture in the README."""

from pathlib import Path

import jax
from matplotlib import pyplot as plt

import groupacv_jax as gacv
from groupacv_jax import plot, problems

jax.config.update("jax_enable_x64", True)

ensemble = problems.monomial()
comparison = gacv.compare(
    gacv.Mean(ensemble.covariance),
    ensemble.costs,
    budget=100.0,
    algorithms=["mlblue", "mlmc", "mfmc", "acvis", "acvmf", "gmfmr"],
)
figure, (left, right) = plt.subplots(1, 2, figsize=(10, 3.6), layout="constrained")
plot.plan(comparison.plans["mlblue"], names=["x⁵", "x⁴", "x³", "x²", "x"], ax=left)
plot.comparison(comparison, ax=right)
figure.savefig(Path(__file__).with_suffix(".png"), dpi=100)
