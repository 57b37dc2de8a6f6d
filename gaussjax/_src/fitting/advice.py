"""What to tell the user about a fit: one cause and one cure for each term."""

import numpy as np

from gaussjax._src.backend.exceptions import ConvergenceWarning, warn
from gaussjax._src.fitting.parameters import EXPONENT, Packed, Parameters, Slot
from gaussjax._src.fitting.scales import Scales
from gaussjax._src.fitting.standard_errors import Sides
from gaussjax._src.kernels.coregional import Coregional
from gaussjax._src.kernels.parameters import Kind

_UNLIKE = 25  # a ratio of variances: a nugget of a twentieth of the larger would swamp the smaller
_NO_CORRELATION = (
    "the values show no correlation at the spacing of these points, so they are as well described "
    "by their mean and independent noise. A field needs points that are closer together"
)
_ALL_NOISE = (
    "the nugget or noise that was given is more than the values' whole variance. Check that it is "
    "a variance, and in the units of the values after any warp"
)
_MEANINGS = {
    ("nu", 1): "the field is smoother than any Matern; use SquaredExponential",
    ("nu", -1): "the field is hardly smoother than noise; hold nu, at 0.5 for instance",
    ("hurst", 1): "the path is too smooth for Brownian; use Matern",
    ("power", 1): "the field is smooth; use SquaredExponential or Matern",
    ("exponent", 1): "no power makes the values Gaussian; use warp='normal-score', or no warp",
    ("exponent", -1): "no power makes the values Gaussian; use warp='normal-score', or no warp",
}


def warn_of_limits(parameters: Parameters, packed: Packed, sides: Sides, scales: Scales) -> None:
    """A nugget of zero and a matrix of low rank are ordinary results."""
    texts, spent = [], set[int | None]()
    coloured = [
        x for x in parameters.of_kind(Kind.VARIANCE, Kind.MATRIX) if x not in parameters.whites
    ]
    unused = [slot for slot in coloured if (sides[slot.sizes] < 0).all()]
    short = [x for x in parameters.of_kind(Kind.LENGTH) if (sides[x.entries] < 0).all()]
    whites = {slot.leaf for slot in parameters.whites}
    terms = [set(term) for term in parameters.terms if whites.isdisjoint(term)]
    live = [term for term in terms if term.isdisjoint(slot.leaf for slot in unused)]
    # A factor with no correlation makes noise of its term only if it sees every axis of it.
    is_noise = [
        any(x.leaf in term and _sees_all(parameters, x, term) for x in short) for term in live
    ]
    if (unused or short) and all(is_noise):
        first = (unused + short)[0]
        cause = _ALL_NOISE if scales.noise > scales.variance else _NO_CORRELATION
        warn(f"fit: {_ran(parameters, packed, first, [0], -1)}: {cause}.", ConvergenceWarning)
        return
    spent |= set().union(*terms) - set().union(*live)
    for slot in unused:
        ran = _ran(parameters, packed, slot, [0], -1)
        texts.append(f"{ran}: the data have no use for that term; leave it out")
    for slot in parameters.slots:
        is_own = slot.leaf is not None or slot.parameter is EXPONENT
        if not is_own or slot.leaf in spent or slot.kind in (Kind.VARIANCE, Kind.MATRIX):
            continue
        if slot.kind is Kind.SHAPE and any(x.leaf == slot.leaf for x in short):
            continue
        for side in sorted(set(own := sides[slot.entries]) - {0}):
            ran = _ran(parameters, packed, slot, np.flatnonzero(own == side).tolist(), side)
            texts.append(f"{ran}: {_meaning(parameters, slot, own, side)}")
    if texts:
        warn(f"fit: {'. And '.join(texts)}.", ConvergenceWarning)


def _sees_all(parameters: Parameters, slot: Slot, term: set[int]) -> bool:
    others = (x for x in parameters.of_kind(Kind.LENGTH, Kind.PERIOD) if x.leaf in term)
    return all(set(other.axes) <= set(slot.axes) for other in others)


def _ran(parameters: Parameters, packed: Packed, slot: Slot, entries: list[int], side: int) -> str:
    name, limit = parameters.name(slot), "lower" if side < 0 else "upper"
    if slot.kind is Kind.MATRIX:
        return f"{name} ran to zero"
    which = f" number {', '.join(map(str, entries))}" if slot.size > 1 else ""
    values = ", ".join(f"{x:.2g}" for x in parameters.value(slot, packed).ravel()[entries])
    return f"{name}{which} ran to its {limit} limit (it is {values})"


def _meaning(parameters: Parameters, slot: Slot, sides: Sides, side: int) -> str:
    if slot.kind is not Kind.LENGTH:
        unsettled = f"the data do not settle it; hold it with fixed({slot.parameter.name!r})"
        return _MEANINGS.get((slot.parameter.name, side), unsettled)
    if side < 0:
        return "there is no correlation along it at the spacing of these points; use Nugget there"
    if (sides <= 0).any():
        return "the field hardly varies along that axis; leave the axis out"
    if any(len(term) > 1 and slot.leaf in term for term in parameters.terms):
        return "that factor hardly varies; leave it out"
    return "the field drifts over the whole region; add the coordinates as covariates, or hold it"


def warn_if_unlike(parameters: Parameters, scales: Scales) -> None:
    """Where variables of unlike size share the fitted nugget."""
    for leaf, axes in parameters.leaves if parameters.fits_nugget else ():
        if not isinstance(leaf, Coregional):
            continue
        count = len(leaf._value("matrix"))
        sizes = scales.variances_along(axes[0], count)
        if not np.isnan(sizes).all() and np.nanmax(sizes) > _UNLIKE * np.nanmin(sizes):
            warn(
                f"fit: the variables share one nugget, though their variances run from "
                f"{np.nanmin(sizes):.2g} to {np.nanmax(sizes):.2g}. Give each its own, by adding "
                f"Nugget() * Coregional(np.eye({count})).on({axes[0]}) to the kernel."
            )
            return
