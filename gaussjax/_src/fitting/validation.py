"""Cross-validation in closed form (Dubrule, 1983).

With `Q` the precision less what the trend explains, the errors on a set `F` that is left out are
`Q[F, F]⁻¹ (Q y)[F]`, and their covariance is `Q[F, F]⁻¹`. The trend is thereby estimated again.
"""

import dataclasses
import functools
import math
from collections.abc import Callable

import numpy as np
import scipy.special
from jaxtyping import Float, Int

from gaussjax._src.backend import eager, engine
from gaussjax._src.backend.aliases import ArrayInput, Numbers
from gaussjax._src.backend.exceptions import warn
from gaussjax._src.fitting.chunks import precisions_of
from gaussjax._src.fitting.likelihood import Likelihood
from gaussjax._src.fitting.parameters import EXPONENT, Packed
from gaussjax._src.fitting.soft_rows import Soft
from gaussjax._src.inputs import columns, parse
from gaussjax._src.observations.families import Counted
from gaussjax._src.runs.display import Summarised

Folds = Int[np.ndarray, " n"]
Vector = Float[np.ndarray, " n"]

_MOST_ENTRIES, _LARGEST_FOLD = 2**26, 4096  # of `Q`, 0.5 GB; beyond, each fold is kriged
_LARGE_FOLD = 512  # rows, whose inverse takes longer than their trip to the device
_AT_ONCE = 64  # chunks: enough for the cores, and few enough to hold
_NODES = 32  # of the quadrature for an expected count
_LOST = 1e-9  # the share of its precision that is left to a row which alone decides a coefficient


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class CrossValidation(Summarised):
    """Each row as predicted without its fold, from `Fit.cross_validate`. All is in warped units.

    Attributes:
        mean: For each row.
        variance: Of its error, with its nugget and its noise.
        rmse: The root of the mean squared error.
        crps: The mean continuous ranked probability score; less is better.
        cover: The share of the values that lie in their 95 % intervals.
        log_score: Less the mean log density of a value, or log chance of a count or a limit; less
            is better. Counts have their `mean` and `variance` in the link's units and their `rmse`
            in their own. With counts or limits, the scores that do not suit them are None.
    """

    mean: Vector
    variance: Vector
    rmse: float | None
    crps: float | None
    cover: float | None
    log_score: float | None = None

    def _rows(self) -> list[tuple[str, str]]:
        scores = {"rmse": self.rmse, "crps": self.crps, "log score": self.log_score}
        rows = [(name, f"{score:.4g}") for name, score in scores.items() if score is not None]
        if self.cover is not None:
            rows.append(("cover", f"{100 * self.cover:.1f} % of the 95 % intervals"))
        return [*rows, ("rows", f"{len(self.mean):,}")]


def read_folds(folds: ArrayInput | None, originals: Folds) -> Folds:
    """A number for each row that was fitted. `originals` says which of those each given row is."""
    first = np.unique(originals, return_index=True)[1]
    if folds is None:
        return np.arange(len(first))
    if np.ndim(folds) == 0:
        count = parse.as_count("folds", folds, 2)
        if count > len(originals):
            raise ValueError(f"folds is {count}, but there are {len(originals)} rows. Give fewer.")
        return np.random.default_rng(0).permutation(len(first)) % count
    if np.shape(folds) not in ((len(originals),), (len(originals), 1)):
        raise ValueError(
            f"folds has shape {np.shape(folds)}. Give a count, or a label for each of the "
            f"{len(originals)} rows."
        )
    codes = columns.factorise("folds", folds)[1]
    if (codes < 0).any():
        raise ValueError(f"folds: {np.sum(codes < 0)} labels are missing. Give every row one.")
    if not np.ptp(codes[first]):
        raise ValueError(
            "folds has one label, so nothing would be left to predict from. Give more."
        )
    return np.unique(codes[first], return_inverse=True)[1]


def has_closed_form(folds: Folds, is_exact: bool) -> bool:
    sizes = np.bincount(folds)
    return is_exact or bool(sizes.max() <= _LARGEST_FOLD and np.sum(sizes**2) <= _MOST_ENTRIES)


def in_closed_form(likelihood: Likelihood, folds: Folds) -> tuple[Vector, Vector]:
    """Each row's error and its variance, for a likelihood with no free parameters."""
    sizes, order = np.bincount(folds), np.argsort(folds, kind="stable")
    firsts, starts = np.cumsum(sizes) - sizes, np.cumsum(sizes**2) - sizes**2
    ranks = np.argsort(order) - firsts[folds]
    entries, solved = _precisions(
        likelihood, np.zeros(0), folds, starts[folds] + ranks * sizes[folds], ranks
    )
    table = likelihood.data.columns(0.0)[:-1]
    gram = table.T @ solved
    root = np.linalg.inv(np.linalg.cholesky(gram[:-1, :-1]))
    explained = solved[:, :-1] @ root.T
    pulls = solved[:, -1] - explained @ (root @ gram[:-1, -1])
    errors, variances = np.full((2, len(folds)), np.nan)
    for size in np.unique(sizes):
        chosen = np.flatnonzero(sizes == size)
        rows = order[firsts[chosen, None] + np.arange(size)]
        own = entries[starts[chosen, None] + np.arange(size**2)].reshape(-1, size, size)
        # By Woodbury's identity, in which a coefficient that is lost with the fold shows.
        known, trend = _inverses(own), explained[rows]
        moved = known @ trend
        shares, axes = np.linalg.eigh(np.eye(len(root)) - trend.mT @ moved)
        moved, is_lost = moved @ axes, (shares < _LOST)[:, None]
        spread = moved / np.sqrt(np.where(is_lost, np.inf, shares[:, None]))
        sides = pulls[rows][..., None]
        errors[rows] = (known @ sides + spread @ (spread.mT @ sides))[..., 0]
        diagonal = known.diagonal(axis1=1, axis2=2)
        variances[rows] = diagonal + np.sum(spread**2, axis=2)
        is_open = np.sum(moved**2 * is_lost, axis=2) > _LOST * diagonal
        errors[rows[is_open]], variances[rows[is_open]] = np.nan, np.inf
    return errors, variances


def leave_one_out(likelihood: Likelihood, packed: Packed) -> tuple[Vector, Vector]:
    """As `in_closed_form`, at any parameters. The trend is held unless the likelihood is REML's."""
    data, rows = likelihood.data, np.arange(likelihood.data.count)
    diagonal, solved = _precisions(likelihood, packed, rows, rows, 0 * rows)
    trend, count = solved[:, : data.trend.shape[1]], data.trend.shape[1]
    gram = data.trend.T @ trend
    gram = np.linalg.inv(gram + 1e-14 * np.diag(gram.diagonal()))
    pulls = solved[:, count] - trend @ (gram @ (data.trend.T @ solved[:, count]))
    if data.is_restricted:
        diagonal = np.maximum(diagonal - np.sum(trend @ gram * trend, axis=1), _LOST * diagonal)
    return pulls / diagonal, 1 / diagonal


def _precisions(
    likelihood: Likelihood, packed: Packed, folds: Folds, lines: Folds, ranks: Folds
) -> tuple[Float[np.ndarray, " entries"], Float[np.ndarray, "n c"]]:
    """The precision within folds, entry `i, j` at `lines[i] + ranks[j]`; and it times the data."""
    table, count, chunks = (
        likelihood.table(likelihood.parameters.named(EXPONENT, packed)),
        len(folds),
        likelihood.rows,
    )
    is_one_by_one = folds.max() == count - 1
    on_chunk = functools.partial(likelihood.with_ridge, precisions_of, likelihood.tiles.at(packed))

    def parts(number: int) -> tuple[np.ndarray, Numbers, Numbers]:
        rows, is_row = chunks[number], chunks[number] < count
        if is_one_by_one:
            diagonal, image = on_chunk(number, table, None)
            return lines[rows[is_row]], diagonal[is_row], image
        own = folds[np.minimum(rows, count - 1)]
        is_wanted = (own[:, :, None] == own[:, None]) & is_row[:, :, None] & is_row[:, None]
        block, i, j = np.unravel_index(wanted := np.flatnonzero(is_wanted), is_wanted.shape)
        size = engine.one_size(len(wanted), 2 ** len(wanted).bit_length())
        values, image = on_chunk(number, table, np.pad(wanted, (0, size - len(wanted))))
        return lines[rows[block, i]] + ranks[rows[block, j]], values[: len(wanted)], image

    entries = np.zeros(np.sum(np.bincount(folds) ** 2))
    solved = np.zeros((count + 1, table.shape[1]))
    for first in range(0, len(chunks), _AT_ONCE):
        numbers = range(first, min(first + _AT_ONCE, len(chunks)))
        for number, (places, values, image) in zip(
            numbers, engine.in_turn(parts, numbers), strict=True
        ):
            np.add.at(entries, places, values)
            np.add.at(solved, chunks[number], image)
    return entries, solved[:-1]


@eager.eager(most=math.inf)
def _inverted(matrix: Float[np.ndarray, "k k"]) -> Float[np.ndarray, "k k"]:
    return eager.library(matrix).linalg.inv(matrix)


def _inverses(matrices: Float[np.ndarray, "folds k k"]) -> Float[np.ndarray, "folds k k"]:
    if (size := matrices.shape[1]) < _LARGE_FOLD:
        return np.linalg.inv(matrices)

    def inverse(matrix: np.ndarray) -> np.ndarray:
        whole = np.eye(engine.rows_for(size))
        whole[:size, :size] = matrix
        return engine.fetch(_inverted(whole))[:size, :size]

    return np.stack(list(map(inverse, matrices)))


def by_kriging(
    krige: Callable[[np.ndarray], tuple[Vector, Vector]], values: Vector, folds: Folds
) -> tuple[Vector, Vector]:
    """The same from `krige(which rows are left out)`, for a few large folds."""
    errors, variances = np.empty((2, len(folds)))
    for fold in range(folds.max() + 1):
        mean, variances[folds == fold] = krige(folds == fold)
        errors[folds == fold] = values[folds == fold] - mean
    return errors, variances


def scored(
    values: Vector, errors: Vector, variances: Vector, is_informative: np.ndarray, originals: Folds
) -> CrossValidation:
    if (is_open := np.isnan(errors)).all():
        raise ValueError(
            "folds: no row can be predicted, since each fold alone decides a coefficient, as when "
            "the folds are a covariate's categories. Give other folds, or fit without it."
        )
    if is_open.any():
        warn(
            f"{is_open.sum():,} rows cannot be predicted, such as row "
            f"{is_open[originals].argmax()}, since their fold alone decides a coefficient, as of "
            "a rare category. Their mean is NaN, and the scores leave them out."
        )
    kept = is_informative & ~is_open
    deviation = np.sqrt(np.maximum(variances[kept], 1e-300))
    z = errors[kept] / deviation
    density = np.exp(-(np.minimum(np.abs(z), 40) ** 2) / 2) / math.sqrt(2 * math.pi)
    crps = deviation * (z * (2 * scipy.special.ndtr(z) - 1) + 2 * density - math.pi**-0.5)
    return CrossValidation(
        (values - errors)[originals],
        variances[originals],
        float(np.sqrt(np.mean(errors[kept] ** 2))),
        float(crps.mean()),
        float(np.mean(np.abs(z) < scipy.special.ndtri(0.975))),
        float(np.mean(z**2 / 2 + np.log(deviation))) + math.log(2 * math.pi) / 2,
    )


def rescored(
    found: CrossValidation, values: Vector, soft: Soft, originals: Folds
) -> CrossValidation:
    """From the scores of stand-ins to those of the rows. `soft` starts at its settled ones."""
    first = np.unique(originals, return_index=True)[1]
    mean, variance, (shifts, noise) = found.mean[first], found.variance[first], soft.start
    variance[soft.rows] = np.maximum(variance[soft.rows] - noise, 1e-14 * noise)
    is_known, own = ~np.isnan(mean), (mean - values)[soft.rows] + shifts
    logs = -((values - mean) ** 2 / variance + np.log(2 * np.pi * variance)) / 2
    own, spread = (np.where(is_known[soft.rows], x, 1) for x in (own, variance[soft.rows]))
    logs[soft.rows], rmse = soft.family.tilt(own, spread).log_mass, None
    if isinstance(counted := soft.family, Counted):
        nodes, weights = np.polynomial.hermite_e.hermegauss(_NODES)
        with np.errstate(over="ignore"):
            expected = (
                weights / weights.sum() @ counted.expected(own + nodes[:, None] * spread**0.5)
            )
            rmse = float(np.mean((counted.counts - expected)[is_known] ** 2) ** 0.5)
    score = -float(logs[is_known].mean())
    return CrossValidation(mean[originals], variance[originals], rmse, None, None, score)
