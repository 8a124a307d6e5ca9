"""Draws two-models.png, the picture in the introduction."""

from pathlib import Path

import numpy as np
from matplotlib import pyplot as plt

FEW, MANY, STUDIES = 40, 6000, 2000
BLUE, ORANGE, GREY = "#0072B2", "#D55E00", "#777777"

x = np.random.default_rng(0).random((STUDIES, MANY))
costly, cheap = x[:, :100] ** 5, x**4
weight = (1 / 10 - 1 / 30) / (1 / 9 - 1 / 25)  # Cov(x⁵, x⁴) / Var(x⁴)
correction = weight * (cheap[:, :FEW].mean(axis=1) - cheap.mean(axis=1))
estimates = [
    ("100 costly runs", costly.mean(axis=1), BLUE),
    ("40 costly and 6,000 cheap", costly[:, :FEW].mean(axis=1) - correction, ORANGE),
    ("6,000 cheap runs alone", cheap.mean(axis=1), GREY),
]

figure, (left, right) = plt.subplots(
    1, 2, figsize=(9, 3.4), width_ratios=(2, 3), layout="constrained"
)
left.scatter(cheap[0, :FEW], costly[0, :FEW], color=BLUE, s=18)
left.set(xlabel="cheap model, x⁴", ylabel="costly model, x⁵", title="Both on the same 40 inputs")
for label, values, colour in estimates:
    right.hist(values, np.linspace(0.08, 0.25, 120), color=colour, alpha=0.7, label=label)
right.axvline(1 / 6, color="black", linestyle="--", linewidth=1, label="the true mean")
right.set(xlabel="estimate of the mean", ylabel="studies", title=f"{STUDIES:,} repeated studies")
right.legend(frameon=False, loc="upper left", fontsize="small")
for ax in (left, right):
    ax.spines[["top", "right"]].set_visible(False)
figure.savefig(Path(__file__).with_suffix(".png"), dpi=120)
