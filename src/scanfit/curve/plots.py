"""Pictures of a fitted curve, and of a batch's estimates."""

import numpy as np
from matplotlib.figure import Figure

from scanfit.curve.results import BatchResult, FitResult, wide_range
from scanfit.io.result import draws

_MOST_NAMED = 30
_MOST_SHOWN = 200_000


@draws(FitResult)
def draw_fit(figure: Figure, result: FitResult) -> None:
    figure.set_size_inches(6.5, 5.5)
    top, bottom = figure.subplots(2, sharex=True, height_ratios=(3, 1))
    single, fitted = len(result.predictors) == 1, result.at_data
    x, band = (fitted.inputs[0], result.band) if single else (fitted.mean, fitted)
    along = band.inputs[0] if single else band.mean
    order = np.argsort(along)
    top.fill_between(
        along[order],
        band.low[order],
        band.high[order],
        color="C0",
        alpha=0.2,
        linewidth=0,
        label=f"{result.level:.0%} band",
    )
    top.plot(along[order], band.mean[order], color="C0", label="fit")
    top.plot(x, result.y, "o", color="0.2", markersize=4 if len(x) < 200 else 1.5, label="data")
    response = result.model.partition(" ~ ")[0]
    top.set(
        ylabel=f"{response} (proportion)" if result.family == "binomial" else response,
        title=result.model[:70] + ("" if result.converged else " (not converged)"),
    )
    top.legend(frameon=False)
    bottom.plot(x, result.y - fitted.mean, "o", color="0.2", markersize=3 if len(x) < 200 else 1.5)
    bottom.axhline(0, color="C0", linewidth=0.8)
    bottom.set(xlabel=result.predictors[0] if single else "Fitted value", ylabel="Residual")
    if single and wide_range(x):
        top.set_xscale("log") if x.min() > 0 else top.set_xscale("symlog", linthresh=x[x > 0].min(), linscale=0.4)


@draws(BatchResult)
def draw_batch(figure: Figure, result: BatchResult) -> None:
    count, few = len(result.names), len(result.n) <= _MOST_NAMED
    figure.set_size_inches(max(3.0 * count, 5), 1.5 + 0.25 * len(result.n) if few else 3.2)
    figure.suptitle(result.model[:90])
    rows = slice(None, None, -(-len(result.n) // _MOST_SHOWN))
    for a, axes in enumerate(figure.subplots(1, count, sharey=few, squeeze=False)[0]):
        values = np.where(result.converged[rows], result.values[rows, a], np.nan)
        if few:
            axes.errorbar(values, np.arange(len(values)), xerr=result.errors[:, a], fmt="o", markersize=4, capsize=2)
            axes.set_yticks(
                range(len(values)), list(map("/".join, result.groups)) or list(map(str, range(len(values))))
            )
            axes.set(xlabel=f"{result.names[a]} and its SE", ylim=(len(values) - 0.5, -0.5))
        elif len(values := values[np.isfinite(values)]):
            axes.hist(values, bins=60, range=tuple(np.quantile(values, [0.002, 0.998])))
            axes.set(xlabel=result.names[a], ylabel="" if a else "Curves")
