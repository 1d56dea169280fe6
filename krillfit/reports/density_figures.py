"""Each profile likelihood as a density, against its prior. It needs no sampler."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from krillfit.core.model import Floats, Parameter
from krillfit.reports import canvas
from krillfit.reports.canvas import INK, MODEL, Panels, Picture
from krillfit.reports.fit_figures import value_axis
from krillfit.reports.labels import Labels

_POINTS = 200
_MOST_WIDTHS = 4  # of the profile, that a panel shows on each side of it


def profile_likelihood(curve: pd.DataFrame, *, is_log: bool) -> tuple[Floats, Floats]:
    """A fine grid of values, or of their logarithms, and the relative likelihood there."""
    x = np.log(curve.value.to_numpy()) if is_log else curve.value.to_numpy()
    rise = curve.delta_nll.clip(lower=0).to_numpy()
    # The signed root of −lnL is nearly straight, so a coarse curve interpolates well in it.
    root = np.sqrt(rise) * np.sign(x - x[rise.argmin()])
    fine = np.linspace(x[0], x[-1], _POINTS)
    return fine, np.exp(-(np.interp(fine, x, root) ** 2))


def density_figures(
    curves: pd.DataFrame,
    limits: pd.DataFrame,
    parameters: pd.DataFrame,
    labels: Labels,
    *,
    counts_priors: bool,
) -> Iterator[Picture]:
    if "prior" not in limits:  # 0.2.0 did not store it
        return
    by_name = dict(iter(curves.groupby("name", sort=False)))
    bounds = parameters[["name", "lower_bound", "upper_bound"]]
    rows = limits[limits.prior.fillna("") != ""].merge(bounds).itertuples()
    shown = [row for row in rows if row.name in by_name and by_name[row.name].value.nunique() > 1]
    for page in canvas.pages(shown):
        panels = Panels([labels.with_unit(row.name) for row in page], "Value", "Density")
        for axes, row in zip(panels.axes, page, strict=True):
            is_log = row.prior.startswith("log")
            natural = np.exp if is_log else np.asarray
            x, likelihood = profile_likelihood(by_name[row.name], is_log=is_log)
            density = likelihood / np.trapezoid(likelihood, x)
            axes.plot(natural(x), density, color=MODEL, label="Profile likelihood")
            wide, prior = _prior(row, x, is_log=is_log)
            axes.plot(natural(wide), prior, color=INK, lw=1, ls=":", label="Prior")
            value_axis(axes, pd.Series(natural(wide)), is_log=is_log, least_ratio=1)
            axes.set(yticks=[], ylim=(0, 1.08 * max(density.max(), np.median(prior))))
        yield panels.picture(
            "Profile likelihoods as densities, with their priors",
            "Each profile likelihood is scaled to an area of 1, over the profiled values. "
            "Where it is like the prior, the data say little of that parameter. It is not a "
            "posterior. Densities are on the scale of the axis, which is logarithmic for a "
            "loguniform or lognormal prior."
            + " In this fit, the profiles include the priors."
            * counts_priors,
        )


def _prior(row: Any, profiled: Floats, *, is_log: bool) -> tuple[Floats, Floats]:
    """A grid that reaches past the profile, or to a near bound; and the density there."""
    ends = np.array([row.lower_bound, row.upper_bound])
    lower, upper = np.log(ends) if is_log else ends
    reach = _MOST_WIDTHS * np.ptp(profiled)
    x = np.linspace(max(lower, profiled[0] - reach), min(upper, profiled[-1] + reach), _POINTS)
    if row.prior in ("uniform", "loguniform"):  # this saves the slow import of scipy.stats
        return x, np.full_like(x, 1 / (upper - lower))

    from krillfit.likelihood.priors import prior_of

    known = prior_of(Parameter(row.name, None, *ends, prior=row.prior)).distribution(*ends)
    values = np.exp(x) if is_log else x
    return x, known.whole.pdf(values) * (values if is_log else 1) / known.mass
