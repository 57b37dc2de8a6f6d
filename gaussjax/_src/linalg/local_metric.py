"""Where sites lie for a kernel whose shape varies: in a few regions, each with its own metric."""

from typing import Any

import numpy as np
from jaxtyping import Float

from gaussjax._src.linalg.pairs import HostPoints, Space

# Of `tr(A⁻¹ B) + tr(B⁻¹ A) - 2 q`, for shapes that differ by a third along each of two axes.
_ALIKE = 0.7
_MOST_REGIONS, _SAMPLE = 24, 4096  # each region has its own trees of all the sites


def in_regions(
    points: HostPoints, shapes: Float[np.ndarray, "d q q"], rest: HostPoints, labels: np.ndarray
) -> Space:
    """`rest` is where any other factors see the sites. The first view sets the regions apart."""
    count, axes = points.shape
    shapes = np.where(np.isfinite(shapes).all((1, 2), keepdims=True), shapes, np.eye(axes))
    own, inverse = shapes.reshape(count, -1), np.linalg.inv(shapes).reshape(count, -1)

    def unlike(sites: Any, leader: int) -> np.ndarray:
        return own[sites] @ inverse[leader] + inverse[sites] @ own[leader] - 2 * axes

    some = np.random.default_rng(0).integers(0, count, _SAMPLE)
    leaders, gaps = [some[0]], unlike(some, some[0])
    # A few stray shapes must not use up the regions.
    while len(leaders) < _MOST_REGIONS:
        if gaps[far := np.argsort(gaps, kind="stable")[-_SAMPLE // 200]] < _ALIKE:
            break
        leaders.append(some[far])
        gaps = np.minimum(gaps, unlike(some, some[far]))
    owners = np.argmin([unlike(slice(None), leader) for leader in leaders], axis=0)
    whiteners = (np.linalg.cholesky(inverse[leader].reshape(axes, axes)) for leader in leaders)
    views, apart, end = (
        [np.hstack([points @ x, rest]) for x in whiteners],
        np.hstack([points, rest]),
        0.0,
    )
    for region, view in enumerate(views):
        if len(part := view[owners == region]):
            part = part - part.min(0)
            part[:, 0] += end + 2 * part.max()
            apart[owners == region], end = part, part[:, 0].max() + 2 * np.ptp(part, axis=0).max()
    return Space((apart, *views), labels, 1 + owners)
