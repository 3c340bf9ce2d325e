"""Draws the README's picture, docs/picture.png: `make picture`."""

from pathlib import Path

from matplotlib.transforms import Bbox

import mcdist as mc


def savings(rng, n, years=30):
    wealth = 100 * (1 + rng.normal(0.04, 0.09, (n, years))).cumprod(axis=1)
    return {"wealth by year": wealth, "final wealth": wealth[:, -1]}


if __name__ == "__main__":
    figure = mc.run(savings, n=1e6, quantiles=[0.05, 0.25, 0.5, 0.75, 0.95], seed=1).plot()
    figure.draw_without_rendering()
    answers = Bbox.union([axes.get_tightbbox() for axes in figure.axes[:2]])  # the diagnostics follow them
    figure.set_layout_engine("none")
    crop = answers.transformed(figure.dpi_scale_trans.inverted()).padded(0.04)
    figure.savefig(Path(__file__).with_suffix(".png"), dpi=110, bbox_inches=crop, metadata={"Software": None})
