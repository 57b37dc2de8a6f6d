"""Reading a covariance matrix, and forgiving what is only the rounding of whoever made it."""

import numpy as np
import scipy.linalg
from jaxtyping import Float, Int

from gaussjax._src.backend import threads
from gaussjax._src.backend.aliases import ArrayInput, DType, Numbers
from gaussjax._src.backend.exceptions import public, warn
from gaussjax._src.backend.pytree import has_tracer
from gaussjax._src.inputs import labels, parse

Square = Float[np.ndarray, "d d"]

_STRIP_ENTRIES = 2**22  # 32 MB of temporaries
_MOST_REPAIRED_SITES = 4096  # whose eigenvectors take some seconds


def _rounding(dtype: DType) -> tuple[float, float]:
    """As shares of the largest variance: errors that are surely rounding, and that may be."""
    return (4e-6, 4e-5) if dtype == np.float32 else (1e-11, 1e-8)


@public
def as_covariance(name: str, value: ArrayInput) -> Float[Numbers, "d d"]:
    matrix = parse.as_numbers(name, labels.matrix_by_name(value))
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1]:
        raise ValueError(f"{name} has shape {matrix.shape}. Give a square (d, d) matrix.")
    if has_tracer(matrix):
        return matrix
    matrix = np.asarray(matrix)
    require_variances(name, np.diagonal(matrix), parse.working_dtype(matrix))
    with threads.serial_blas():
        return _repaired(name, symmetrised(name, matrix))


def require_variances(name: str, variance: Float[np.ndarray, " d"], dtype: DType) -> None:
    limits = np.finfo(dtype)
    if not (is_finite := np.abs(variance) <= limits.max).all():
        raise ValueError(
            f"{name} gives a NaN or infinite variance in row {is_finite.argmin()}. Every variance "
            f"must be finite in {limits.dtype}."
        )
    if variance.min() < -_rounding(variance.dtype)[1] * variance.max():
        raise ValueError(
            f"{name} has the negative variance {variance.min():g} in row {variance.argmin()}. "
            "The diagonal must be zero or more."
        )
    lost = (variance > 0) & (variance < limits.tiny)
    if lost.any():
        raise ValueError(
            f"{name} has the variance {variance[lost][0]:g} in row {lost.argmax()}, too small for "
            f"{limits.dtype}. Change its units, or use float64 (enable jax_enable_x64)."
        )


def symmetrised(name: str, matrix: Square, sites: Int[np.ndarray, " d"] | None = None) -> Square:
    """`matrix` with any asymmetry from rounding averaged away. More than that is refused."""
    tolerance = 1e-4 if matrix.dtype == np.float32 else 1e-6
    deviation = np.sqrt(np.abs(np.diagonal(matrix)))
    absolute = _rounding(matrix.dtype)[0] * deviation.max() ** 2
    height, exact = max(1, _STRIP_ENTRIES // len(matrix)), True
    for start in range(0, len(matrix), height):
        strip = slice(start, start + height)
        gap = np.abs(matrix[strip] - matrix[:, strip].T)
        exact = exact and not gap.any()
        excess = (gap > tolerance * deviation[strip, None] * deviation) & (gap > absolute)
        if excess.any():
            row, column = np.argwhere(excess)[0] + (start, 0)
            i, j = (row, column) if sites is None else (sites[row], sites[column])
            raise ValueError(
                f"{name} is not symmetric: entry ({i}, {j}) is {matrix[row, column]:.7g} but "
                f"({j}, {i}) is {matrix[column, row]:.7g}. If that is only rounding, average it "
                "with its transpose."
            )
    return matrix if exact else matrix / 2 + matrix.T / 2


def _correlations(matrix: Square) -> Square:
    variance = np.diagonal(matrix).astype(np.float64)
    scale = 1 / np.sqrt(np.where(variance > 0, variance, variance.max() or 1))
    return matrix * scale[:, None] * scale


def _repaired(name: str, matrix: Square) -> Square:
    """A posterior's matrix is a difference, whose rounding can swamp its smallest variances."""
    variance, (sure, possible) = np.diagonal(matrix), _rounding(matrix.dtype)
    largest = float(variance.max())
    if variance.min() > 100 * possible * largest or largest <= 0:
        return matrix
    faint = np.flatnonzero(variance <= possible * largest)
    bounds = np.sqrt(np.maximum(variance, 0), dtype=np.float64)
    overshoot = (np.abs(matrix[faint]) - 1.001 * bounds[faint, None] * bounds).max(1, initial=0)
    is_noise = (variance[faint] <= 0) | (overshoot > 0)
    change = max(overshoot.max(initial=0), -variance.min())
    if change > possible * largest:
        return matrix  # the test of definiteness will refuse it
    if is_noise.any():
        matrix = matrix.copy()
        matrix[faint[is_noise]] = matrix[:, faint[is_noise]] = 0
    slack = 1e-4 if parse.working_dtype(matrix) == np.float32 else 1e-8
    if len(matrix) <= _MOST_REPAIRED_SITES and not _has_factor(matrix, slack):
        live = np.ix_(*[np.flatnonzero(np.diagonal(matrix) > 0)] * 2)
        values, vectors = scipy.linalg.eigh(matrix[live].astype(np.float64))
        if -possible * largest <= values[0] < 0:
            root = vectors * np.sqrt(np.maximum(values, 0))
            matrix, change = matrix.astype(np.float64), max(change, -values[0])
            matrix[live] = root @ root.T
            matrix = matrix.astype(variance.dtype)
    if change > sure * largest:
        warn(
            f"{name} is indefinite by {change / largest:.0e} of its largest variance. That was "
            "taken for rounding and removed; compute the matrix more precisely if it matters."
        )
    return matrix


def _has_factor(matrix: Square, slack: float) -> bool:
    correlations = _correlations(matrix) + slack * np.eye(len(matrix))
    return scipy.linalg.lapack.dpotrf(correlations, overwrite_a=True)[1] == 0


@public
def require_semidefinite(name: str, matrix: Square) -> None:
    """For a small matrix."""
    if not _has_factor(matrix, 1e-6 * len(matrix)):
        raise ValueError(
            f"{name} is not positive semi-definite: it has the eigenvalue "
            f"{np.linalg.eigvalsh(matrix)[0]:.3g}, so no variables have it as their covariance. "
            "Check its correlations, or clip its negative eigenvalues."
        )
