"""Where a picture is drawn. matplotlib is optional, so it is imported late."""

from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def as_axes(ax: "Axes | None") -> "Axes":
    if ax is not None:
        return ax
    try:
        from matplotlib import pyplot
    except ImportError as missing:
        raise ImportError("gaussjax.plot needs matplotlib: pip install matplotlib") from missing
    return pyplot.subplots(layout="constrained")[1]
