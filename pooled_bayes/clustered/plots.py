"""A curve with its bands, over the clustered rows that it came from."""

from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from pooled_bayes._types import Floats
from pooled_bayes.clustered.data import ClusteredData, check_clustered, with_response
from pooled_bayes.results import plots
from pooled_bayes.results.style import DATA_COLOUR, set_view

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# More points than this hide the curve and swell the file.
_MOST_ROWS = 3000


def plot_curve(
    bands: xr.Dataset,
    *,
    data: ClusteredData | None = None,
    reference: xr.Dataset | None = None,
    truth: Callable[[Floats], ArrayLike] | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """Draw the bands of one regressor.

    Parameters
    ----------
    bands : Dataset
        From `smooth`, `histospline` or `density`.
    data : ClusteredData, optional
        Up to 3,000 of its rows are drawn as dots, less the effects of any covariates in `bands`.
        The axis spans the bands and the central 99% of them.
    reference, truth, ax
        As in `pooled_bayes.plot_curve`.

    Examples
    --------
    >>> import numpy as np
    >>> import pooled_bayes as pb
    >>> x, noise = np.linspace(0, 10, 200), np.random.default_rng(1).normal(0, 0.3, 200)
    >>> data = pb.clustered.ClusteredData(x, np.sin(x) + noise, cluster=np.arange(200) % 20)
    >>> ax = pb.clustered.plot_curve(pb.clustered.smooth(data), data=data)
    """
    ax = plots.plot_curve(bands, reference=reference, truth=truth, ax=ax)
    if data is None:
        return ax
    check_clustered(data, single="The plot")
    if data.covariate_names and "coefficient" in bands:
        data = adjusted(data, bands["coefficient"].to_numpy())
    shown = np.argsort(data.x)[:: -(-data.n_rows // _MOST_ROWS)]
    view = np.r_[
        ax.dataLim.intervaly, ax.dataLim.minposy, np.quantile(data.response, [0.005, 0.995])
    ]
    size = float(np.clip(4000 / shown.size, 3, 12))
    ax.scatter(data.x[shown], data.response[shown], size, DATA_COLOUR, alpha=0.35, linewidths=0)
    set_view(ax, view)
    return ax


def adjusted(data: ClusteredData, effects: Floats) -> ClusteredData:
    """The rows as they would be with every covariate at zero."""
    return with_response(data, data.response - data.covariates @ effects)
