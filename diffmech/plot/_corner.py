"""A posterior's samples, a pair of parameters at a time."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from .._errors import InputError
from ..fitting import Posterior

_MOST = 16
_PRECISE = 1e-4  # a sigma below this share of the value would make the ticks' numbers too long


def corner(samples: Posterior | Mapping[str, Any], names: Sequence[str] | None = None) -> Figure:
    """A corner plot of a `Posterior`, or of draws by name; of all of them, or of those `names`.

    The contours hold 39% and 86% of the draws, as those of one and two sigmas do for a Gaussian.
    """
    if isinstance(samples, Posterior):
        samples = dict(
            zip(samples.names, np.concatenate(np.asarray(samples.chains)).T, strict=True)
        )
    columns: dict[str, np.ndarray] = {}
    for name, draws in samples.items():
        table = np.reshape(draws, (len(draws), -1))
        columns |= {
            name + f"[{i}]" * (table.shape[1] > 1): x
            for i, x in enumerate(table.T)
            if np.ptp(x) > 0
        }
    chosen = [x for name in names or columns for x in columns if name in (x, x.partition("[")[0])]
    chosen = list(dict.fromkeys(chosen))
    unknown = [
        name for name in names or () if not any(name in (x, x.partition("[")[0]) for x in chosen)
    ]
    if unknown or not 0 < len(chosen) <= _MOST:
        raise InputError(
            f"Give as names from 1 to {_MOST} of those that vary: {', '.join(columns)}."
        )
    size = 1.2 + 1.35 * len(chosen)
    figure = Figure(figsize=(size, size))
    grid = figure.add_gridspec(
        len(chosen),
        len(chosen),
        left=1 / size,
        bottom=1 / size,
        right=1 - 0.2 / size,
        top=1 - 0.2 / size,
        wspace=0.06,
        hspace=0.06,
    )
    ranges = {name: tuple(np.quantile(columns[name], [0.001, 0.999])) for name in chosen}
    for row, up in enumerate(chosen):
        for column, across in enumerate(chosen[: row + 1]):
            axes = figure.add_subplot(grid[row, column], xlim=ranges[across])
            if row == column:
                axes.hist(columns[up], 30, range=ranges[up], histtype="step")
                axes.set_yticks([])
            else:
                counts, x, y = np.histogram2d(
                    columns[across], columns[up], 20, [ranges[across], ranges[up]]
                )
                ordered = np.sort(counts.ravel())
                levels = np.unique(
                    ordered[
                        np.searchsorted(ordered.cumsum(), np.array([0.14, 0.61]) * ordered.sum())
                    ]
                )
                axes.pcolormesh(x, y, counts.T, cmap="Blues")
                axes.contour(
                    (x[1:] + x[:-1]) / 2,
                    (y[1:] + y[:-1]) / 2,
                    counts.T,
                    levels,
                    colors="k",
                    linewidths=0.5,
                )
                axes.yaxis.set_major_locator(MaxNLocator(3, prune="both"))
            axes.xaxis.set_major_locator(MaxNLocator(3, prune="both"))
            axes.tick_params(
                labelsize=7, labelleft=column == 0, labelbottom=up == chosen[-1], labelrotation=45
            )
            for axis, name, shown in (
                (axes.xaxis, across, up == chosen[-1]),
                (axes.yaxis, up, column == 0 < row),
            ):
                label = name + _shorten_ticks(axis, columns[name]) if shown else ""
                axis.set_label_text(label, fontsize=8, parse_math=False)
                axis.get_offset_text().set_fontsize(6)
    return figure


def _shorten_ticks(axis: Axis, draws: np.ndarray) -> str:
    """For a precise value, show only the digits that vary. It returns the rest, for the label."""
    mean, sigma = float(draws.mean()), float(draws.std())
    if not 0 < sigma < _PRECISE * abs(mean):
        return ""
    power = int(np.floor(np.log10(sigma)))
    centre = round(mean, -power - 1)
    axis.set_major_formatter(lambda x, _: f"{round((x - centre) / 10.0**power, 2) + 0:g}")
    return f"\n{'−' if centre > 0 else '+'} {abs(centre):.15g}\nin units of 1e{power}"
