"""A fit's rows that are counts or only limits: reading them, and what they cannot settle."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Int

from gaussjax._src.backend.aliases import ArrayInput
from gaussjax._src.backend.exceptions import ConvergenceWarning, warn
from gaussjax._src.backend.normal import Values
from gaussjax._src.fitting.warps import Warp
from gaussjax._src.inputs import frames, parse
from gaussjax._src.kriging.propagation import StandIns
from gaussjax._src.observations.families import Counted, Family, Limited, read_counts

FAMILIES = "gaussian", "poisson", "binomial"
_LEAST_VARIANCE = 0.5  # of a first guess at a field in a link's units, where that is a mild one
_TRIAL_ROWS = 2000  # if so many are not separated, then nor are all


class Soft(NamedTuple):
    """A limit's latent value counts from that limit, so that it moves with any warp."""

    rows: Int[np.ndarray, " k"]
    family: Family
    start: StandIns
    unit: float  # a typical variance of the field

    @classmethod
    def of(cls, rows: np.ndarray, family: Family, mean: Values, variance: float) -> "Soft":
        """They start as if they were independent."""
        variances = np.full(len(rows), variance)
        start = StandIns.of(family.tilt(mean, variances), mean, variances, variance)
        return cls(rows, family, start, variance)

    @classmethod
    def of_counts(cls, family: Counted) -> "Soft":
        whole = type(family)(family.counts.sum()[None], family.exposure.sum()[None])
        variance = max(_LEAST_VARIANCE, float(family.guess().var()))
        return cls.of(
            np.arange(len(family.counts)), family, whole.guess() + 0 * family.counts, variance
        )

    @classmethod
    def of_limits(cls, values: Values, sides: np.ndarray, warp: Warp | None) -> "Soft":
        rows, warped = (
            np.flatnonzero(sides),
            values if warp is None else np.asarray(warp.forward(values)),
        )
        ends = (
            np.zeros(len(rows)) if warp is None else warp._ends_of_ties(values[rows], sides[rows])
        )
        family = Limited(
            np.where(sides[rows] > 0, ends, -np.inf), np.where(sides[rows] < 0, ends, np.inf)
        )
        # Limits lie nearer to the middle than the values that they hide.
        variance = float(warped.var() or 1) * len(values) / max(1, len(values) - len(rows))
        return cls.of(
            rows, family, warped.mean() - warped[rows], min(variance, 9 * (warped.var() or 1))
        )


def read_family(
    family: str,
    values: Values,
    exposure: ArrayInput,
    at_most: ArrayInput,
    at_least: ArrayInput,
    warp: object,
) -> tuple[Counted | None, Int[np.ndarray, " n"]]:
    """Any counts; and for each row, -1 if it is at most its value, 1 if at least, and else 0."""
    if not isinstance(family, str) or family not in FAMILIES:
        raise ValueError(f"family must be one of {FAMILIES}, not {family!r}.")
    below, above = (
        _as_mask(*x, len(values)) for x in (("at_most", at_most), ("at_least", at_least))
    )
    if (below & above).any():
        raise ValueError(
            f"at_most and at_least are both true in row {(below & above).argmax()}. Leave both "
            "false for a value that is known."
        )
    sides = above.astype(int) - below
    if family == "gaussian":
        if (parse.as_numbers("exposure", exposure) != 1).any():
            raise ValueError("exposure is for counts. Give family='poisson' or 'binomial' too.")
        if sides.all() and not np.ptp(values):
            raise ValueError(
                "values: every row is only a limit, and the same one, so nothing sets the field's "
                "size. For yes-or-no data, give family='binomial'."
            )
        return None, sides
    if sides.any() or warp is not None:
        name = "warp" if warp is not None else "at_most" if below.any() else "at_least"
        raise ValueError(f"{name} is for Gaussian values, and family is {family!r}. Leave it out.")
    return read_counts(family, values, exposure), sides


def _as_mask(name: str, value: ArrayInput, count: int) -> Bool[np.ndarray, " n"]:
    flags = parse.as_vector(name, value, count)
    if (strays := np.extract((flags != 0) & (flags != 1), flags)).size:
        raise ValueError(
            f"{name} must be true or false for each row, but has {strays[0]:g}. "
            "Put each limit in values, and mark its row here."
        )
    return np.broadcast_to(np.asarray(flags) == 1, count)


def _separating(columns: np.ndarray, sides: np.ndarray, is_strict: bool) -> Values | None:
    """Coefficients along which the likelihood only rises: at some rows, or strictly at all."""
    from scipy.optimize import linprog

    signed, level = columns[sides != 0] * sides[sides != 0, None], columns[sides == 0]
    if is_strict:
        goal, limits = np.zeros(columns.shape[1]), (-signed, -np.ones(len(signed)))
    else:
        goal, limits = (
            -signed.sum(0),
            (np.vstack([-signed, signed.sum(0)]), np.append(np.zeros(len(signed)), 1)),
        )
    level = np.linalg.qr(level, mode="r") if len(level) else level
    found = linprog(goal, *limits, level, np.zeros(len(level)), bounds=(None, None))
    return found.x if found.success and (is_strict or found.fun < -0.5) else None


def require_overlap(soft: Soft, covariates: np.ndarray, schema: frames.Schema) -> bool:
    """Refuse data that covariates separate completely. Returns whether they show a field at all."""
    sides = np.zeros(len(covariates), int)
    sides[soft.rows] = soft.family.sides()
    if sides.all() and not np.ptp(sides):
        warn(
            f"values: every row is as {'low' if sides[0] < 0 else 'high'} as it can be, so only "
            "a bound on the mean is known. The kernel is left as it was given.",
            ConvergenceWarning,
        )
        return False
    columns = np.column_stack(
        [np.ones(len(sides)), (covariates - covariates.mean(0)) / covariates.std(0)]
    )
    for some in (
        np.flatnonzero(sides == 0),
        np.arange(0, len(sides), 1 + len(sides) // _TRIAL_ROWS),
    ):
        is_whole = len(some) and np.linalg.matrix_rank(columns[some]) == columns.shape[1]
        if is_whole and (
            not sides[some].any() or _separating(columns[some], sides[some], False) is None
        ):
            return True
    if (found := _separating(columns, sides, False)) is None:
        return True
    strict = _separating(columns, sides, True) if sides.all() else None
    name = (frames.headings(schema) or range(len(found) - 1))[
        np.abs((found if strict is None else strict)[1:]).argmax()
    ]
    if strict is not None:
        raise ValueError(
            f"covariates: column {name!r}, alone or with others, separates the low rows from the "
            "high ones completely, so its coefficient has no limit and no field is left to fit. "
            "Leave it out."
        )
    warn(
        f"covariates: column {name!r}, alone or with others, picks out rows that are all as low or "
        "as high as can be, so its coefficient has no limit. Merge such a category with another.",
        ConvergenceWarning,
    )
    return True
