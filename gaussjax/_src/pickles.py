"""Pickles that outlive any move or renaming of ours.

A pickle names only public classes. Its state has a format number, and all that is private in it is
plain data under the names in `_FORMS`, which are the format: to rename an attribute, map its stored
name to the new one there. Release 0.2 pickled private names, which `_OLD_NAMES` keeps importable.
"""

import copyreg
import dataclasses
import itertools
import operator
import sys
import types
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from gaussjax import kernels
from gaussjax._src.backend import meshes, precision
from gaussjax._src.backend.closure import Closure, PairFunction, Program, Recipe, retraced
from gaussjax._src.backend.exceptions import ConvergenceWarning
from gaussjax._src.backend.precision import WIDE
from gaussjax._src.diagnostics.empirical import Variogram
from gaussjax._src.diagnostics.lags import Classes
from gaussjax._src.diagnostics.study import MSEStudy
from gaussjax._src.fitting import blocks, standard_errors
from gaussjax._src.fitting.result import Fit
from gaussjax._src.fitting.soft_rows import Soft
from gaussjax._src.fitting.validation import CrossValidation
from gaussjax._src.fitting.warps import BoxCox, NormalScores, Warp
from gaussjax._src.inputs.frames import Coded, Table
from gaussjax._src.inputs.grid import Grid, GridPlaces
from gaussjax._src.inputs.labels import RowLabels
from gaussjax._src.inputs.rows import Sheet
from gaussjax._src.kernels.base import Combination, Constant, OnAxes, Product, Sum
from gaussjax._src.kernels.custom import BoundCustom, Entry, Lookup, WithParameters
from gaussjax._src.kernels.derivatives import Order
from gaussjax._src.kernels.varying import AtPoint, BoundLocal, Local
from gaussjax._src.kernels.wrapped import Wrapped
from gaussjax._src.kriging.propagation import StandIns
from gaussjax._src.kriging.trend import Basis
from gaussjax._src.linalg.accuracy import Error
from gaussjax._src.linalg.source import Source
from gaussjax._src.methods.base import State
from gaussjax._src.methods.cholesky import Cholesky
from gaussjax._src.methods.coordinate.method import Coordinate
from gaussjax._src.methods.integrand import OutputShape, Tally
from gaussjax._src.methods.structured import Circulant, Kronecker
from gaussjax._src.methods.sweep import Sweep
from gaussjax._src.methods.vecchia import Vecchia
from gaussjax._src.observations.families import Binomial, Limited, Poisson
from gaussjax._src.observations.linear import (
    DenseOperator,
    FunctionOperator,
    LinearValues,
    SparseOperator,
)
from gaussjax._src.observations.points import PointValues
from gaussjax._src.probability.result import Chance, Probability
from gaussjax._src.roots.circulant import CirculantRoot
from gaussjax._src.roots.composite import CompositeRoot, NoisyRoot, ProductRoot, Term, WhiteRoot
from gaussjax._src.roots.dense import DenseRoot
from gaussjax._src.roots.off_lattice import ExtendedRoot
from gaussjax._src.roots.rings import RingRoot
from gaussjax._src.roots.sparse.plan import Group, Plan, rescheduled
from gaussjax._src.roots.sparse.root import SparseRoot
from gaussjax._src.runs.factor import Factor
from gaussjax._src.runs.functions import DrawnTrend, Functions
from gaussjax._src.runs.results import Estimate, Samples
from gaussjax._src.runs.segments import Moments
from gaussjax._src.targets.gaussian import Gaussian, Truncated
from gaussjax._src.targets.hamiltonian import Mixing
from gaussjax._src.targets.limits import Limits
from gaussjax._src.targets.noise_map import Blueprint, JointRoot
from gaussjax._src.targets.spec import Spec, Trend
from gaussjax._src.targets.waves import Waves

FORMAT = 1
_KIND = "gaussjax kind"


def _retraced(name: str, function: Any, arguments: Any, x64: bool, *rest: Any) -> Program:
    return retraced(Recipe(name, function, arguments, x64), *rest)


_STATIONARY = "length_scale variance rotation scale_names=_scale_names toggled=_toggled"
_CUSTOM = "f names=_names values=_values toggled=_toggled"
_RESULT = "method error change=_change mixing"
# By its stored name: a class, and its fields, each `stored=attribute` or both at once.
_FORMS: dict[str, tuple[type, str]] = {
    "Exponential": (kernels.Exponential, _STATIONARY),
    "SquaredExponential": (kernels.SquaredExponential, _STATIONARY),
    "Spherical": (kernels.Spherical, _STATIONARY),
    "Wendland": (kernels.Wendland, _STATIONARY),
    "PoweredExponential": (kernels.PoweredExponential, f"power {_STATIONARY}"),
    "Matern": (kernels.Matern, f"nu=_known_nu traced_nu=_traced_nu {_STATIONARY}"),
    "Periodic": (
        kernels.Periodic,
        "period length_scale variance scale_names=_scale_names toggled=_toggled",
    ),
    "Brownian": (kernels.Brownian, "hurst=_hurst variance toggled=_toggled"),
    "Coregional": (kernels.Coregional, "matrix toggled=_toggled"),
    "Nugget": (kernels.Nugget, "variance toggled=_toggled"),
    "Custom": (kernels.Custom, _CUSTOM),
    "Sum": (Sum, "left right"),
    "Product": (Product, "left right"),
    "OnAxes": (OnAxes, "kernel axes"),
    "Wrapped": (Wrapped, "kernel periods"),
    "Derivatives": (kernels.Derivatives, "kernel order"),
    "Order": (Order, "axes"),
    "Varying": (kernels.Varying, "kernel local"),
    "Local": (Local, _CUSTOM),
    "BoundLocal": (BoundLocal, _CUSTOM),
    "AtPoint": (AtPoint, "f shapes"),
    "LinearValues": (LinearValues, "operators values noise ends"),
    "DenseOperator": (DenseOperator, "matrix"),
    "SparseOperator": (SparseOperator, "entries columns starts dim"),
    "FunctionOperator": (FunctionOperator, "function dim"),
    "Constant": (Constant, "variance toggled=_toggled"),
    "BoundCustom": (BoundCustom, _CUSTOM),
    "WithParameters": (WithParameters, "f axes shapes"),
    "Entry": (Entry, "f"),
    "Lookup": (Lookup, "matrix"),
    "PairFunction": (PairFunction, "narrow wide"),
    "Closure": (Closure, "arrays program widens"),
    "Gaussian": (
        Gaussian,
        "given=_spec constant_mean=_constant_mean constant_nugget=_constant_nugget "
        "row_labels=_row_labels",
    ),
    "Given": (Spec, "source mean observations trend dtype rounds constant linear"),
    "Source": (Source, "kernel origin places nugget columns is_whole"),
    "CodedColumn": (Coded, "label kind levels"),
    "Table": (Table, "values schema"),
    "LagClasses": (Classes, "edges direction tolerance rounding"),
    "Variogram": (
        Variogram,
        "distances values counts sampled points=_points data=_data covariates=_covariates "
        "classes=_classes examples=_examples",
    ),
    "Grid": (Grid, "axes=_axes"),
    "GridPlaces": (GridPlaces, "grid dtype"),
    "Unrounded": (precision.Unrounded, "parts"),
    "Observations": (PointValues, "places nugget residuals covariates traced_part"),
    "Trend": (Trend, "covariates has_constant names is_void"),
    "Cholesky": (Cholesky, ""),
    "Circulant": (Circulant, "tol"),
    "Kronecker": (Kronecker, "tol"),
    "Coordinate": (Coordinate, "steps burn_in order"),
    "Sweep": (Sweep, "tol sweeps block_size"),
    "Vecchia": (Vecchia, "tol neighbors follows_tol=_follows_tol"),
    "Factor": (
        Factor,
        "method given=_spec root=_root is_default=_is_default error=_error blueprint=_blueprint "
        "mean=_mean",
    ),
    "Blueprint": (Blueprint, "plans choices has_nugget"),
    "JointRoot": (JointRoot, "parts width"),
    "NoisyRoot": (NoisyRoot, "inner spread"),
    "ProductRoot": (ProductRoot, "whole"),
    "CompositeRoot": (CompositeRoot, "terms shape grain"),
    "Term": (Term, "factors parts observed"),
    "WhiteRoot": (WhiteRoot, "spread count"),
    "CirculantRoot": (CirculantRoot, "amplitude box"),
    "RingRoot": (RingRoot, "weights lower spread rings nodes"),
    "ExtendedRoot": (ExtendedRoot, "lattice nodes earlier weights spread steps"),
    "Functions": (
        Functions,
        "source=_source mean=_mean waves=_waves weights=_weights trend=_trend single=_is_single",
    ),
    "Waves": (Waves, "frequencies phases amplitudes"),
    "DrawnTrend": (DrawnTrend, "basis coefficients names count"),
    "Basis": (Basis, "centre mixing"),
    "DenseRoot": (DenseRoot, "lower scale live"),
    "SparseRoot": (SparseRoot, "plan deviation root=base lower weights misfit suspect"),
    "Plan": (Plan, "root=base groups steps dim slot_size"),
    "Group": (Group, "members neighbours witnesses"),
    "Error": (Error, "max mean wasserstein local history=_history unit=_unit"),
    "Samples": (
        Samples,
        f"values=_values bytes=_bytes was_traced=_was_traced blanks=_blanks {_RESULT}",
    ),
    "Estimate": (
        Estimate,
        "value stderr chain_means draws_per_chain rhat precision chains=_chains "
        f"moments=_moments shape=_layout {_RESULT}",
    ),
    "Moments": (Moments, "size segments"),
    "Tally": (Tally, "draws mean deviation asymmetric"),
    "OutputShape": (OutputShape, "example"),
    "Probability": (
        Probability,
        "value log_value stderr relative_stderr estimator num_draws precision chance=_chance "
        f"{_RESULT}",
    ),
    "Chance": (Chance, "log_value log_rest log_stderr"),
    "MSEStudy": (MSEStudy, "value bias variance rmse method"),
    "Fit": (
        Fit,
        "kernel nugget coefficients log_likelihood observations=_observations "
        "point_names=_point_names covariate_names=_covariate_names log_likelihood_error aic warp "
        "estimates=_estimates noise=_noise originals=_originals is_restricted=_is_restricted "
        "plan=_scheme sheet=_sheet family soft=_soft",
    ),
    "Sheet": (Sheet, "labels grid cells"),
    "RowLabels": (RowLabels, "labels"),
    "FittedParameter": (standard_errors.FittedParameter, "name value stderr note"),
    "FittedPlan": (blocks.Scheme, "neighbours axis"),
    "BoxCox": (BoxCox, "exponent scale top"),
    "NormalScores": (NormalScores, "knots scores distinct spans"),
    "CrossValidation": (CrossValidation, "mean variance rmse crps cover log_score"),
    "SoftRows": (Soft, "rows family start unit"),
    "StandIns": (StandIns, "values noise"),
    "Limited": (Limited, "lower upper"),
    "Poisson": (Poisson, "counts exposure"),
    "Binomial": (Binomial, "counts exposure"),
    "Truncated": (Truncated, "gaussian limits=_limits"),
    "Limits": (Limits, "lower upper sites places"),
    "Mixing": (Mixing, "has_mixed steps memory bounces"),
}
_NAMES = {kind: name for name, (kind, _) in _FORMS.items()}


def _fields(name: str) -> Iterator[tuple[str, str]]:
    for field in _FORMS[name][1].split():
        stored, _, attribute = field.partition("=")
        yield stored, attribute or stored


def _plain(item: Any) -> Any:
    if name := _NAMES.get(type(item)):
        own = (
            (stored, attribute) for stored, attribute in _fields(name) if hasattr(item, attribute)
        )
        return {
            _KIND: name,
            **{stored: _plain(getattr(item, attribute)) for stored, attribute in own},
        }
    if isinstance(item, Program):
        return {_KIND: "Program", "parts": _plain((*item.recipe, item.constants, jax.__version__))}
    if isinstance(item, Array) and not jnp.issubdtype(item.dtype, jax.dtypes.prng_key):
        return {_KIND: "Array", "values": meshes.to_host(item)}
    return type(item)(map(_plain, item)) if type(item) in (tuple, list) else item


def _attributes(state: dict[str, Any]) -> dict[str, Any]:
    own = (pair for pair in _fields(state[_KIND]) if pair[0] in state)
    return {attribute: _rebuilt(state[stored]) for stored, attribute in own}


def _rebuilt(item: Any) -> Any:
    if not (type(item) is dict and _KIND in item):
        return type(item)(map(_rebuilt, item)) if type(item) in (tuple, list) else item
    if item[_KIND] == "Program":
        return _retraced(*_rebuilt(item["parts"]))
    if item[_KIND] == "Array":
        return jnp.asarray(item["values"])
    kind = _FORMS[item[_KIND]][0]
    if issubclass(kind, tuple):
        return kind(**_attributes(item))
    built: object = object.__new__(kind)
    vars(built).update(_attributes(item))
    return built


def _reduce(item: Any) -> tuple[Any, ...]:
    state = {"format": FORMAT, **_plain(item)}
    # The kernels that have no public name are made as users make them, and then given their state.
    if isinstance(item, Combination):
        return operator.add if isinstance(item, Sum) else operator.mul, (_ANY_KERNEL, 0), state
    if isinstance(item, OnAxes):
        return operator.methodcaller("on", 0), (_ANY_KERNEL,), state
    if isinstance(item, Wrapped):
        return operator.methodcaller("wrapped", 1), (kernels.Nugget(),), state
    if isinstance(item, Warp):  # and a warp is taken from a fit, which has nothing else
        vars(fit := object.__new__(Fit)).update(warp=item)
        return operator.attrgetter("warp"), (fit,)
    return copyreg.__newobj__, (type(item),), state  # type: ignore[attr-defined]


_ANY_KERNEL = kernels.Brownian()


def _set_state(item: Any, state: dict[str, Any]) -> None:
    if _KIND not in state:
        vars(item).update(_from_0_2(item, state))
    elif state["format"] > FORMAT:
        raise ValueError(
            f"This pickle has format {state['format']}, newer than this release's {FORMAT}. "
            "Upgrade gaussjax to open it."
        )
    else:
        vars(item).update(_attributes(state))
    if isinstance(item, Factor) and isinstance(root := item._root, SparseRoot):
        item._root = dataclasses.replace(root, plan=jax.device_put(rescheduled(root.plan)))


def _from_0_2(item: Any, state: dict[str, Any]) -> dict[str, Any]:
    """Today's attributes from that release's. Those of today pass unchanged."""
    state = {{"_given": "_spec", "root": "base"}.get(name, name): x for name, x in state.items()}
    if isinstance(item, Source) and "kernel" not in state:
        kernel = Lookup(state["matrix"]) if "matrix" in state else Entry(state["function"])
        own = {"kernel": kernel, "origin": None, "is_whole": state.get("is_whole", False)}
        return {"places": state["places"], "nugget": state["nugget"], **own}
    if isinstance(item, PointValues):
        return {"traced_part": np.zeros(np.shape(state["nugget"])), **state}
    if isinstance(item, Factor) and "_parts" in state:
        return {"_root": state.pop("_parts"), **state}
    if isinstance(item, Fit) and (old := state.pop("_observed", None)):
        places, zeros = precision.Unrounded.of(old.points, WIDE), np.zeros(len(old.values))
        seen = PointValues(places, zeros + state["nugget"], old.values, old.covariates, zeros)
        names = {"_point_names": old.point_names, "_covariate_names": old.covariate_names}
        return {"_observations": seen, **names, **state}
    return state


class _OldDenseFactor:
    def __new__(cls, *fields: Array) -> Any:
        return DenseRoot(*fields)


# Every name under `gaussjax._src` that 0.2 pickled, by its module. A bare name stands for the form.
_OLD_NAMES: dict[str, str | dict[str, Any]] = {
    "accuracy": "Error",
    "closure": {
        "Closure": Closure,
        "PairFunction": PairFunction,
        "_Recipe": Recipe,
        "_retraced": retraced,
    },
    "exceptions": {"ConvergenceWarning": ConvergenceWarning},
    "fitting.result": {"Fit": Fit, "Observed": types.SimpleNamespace},
    "kernels.base": "Sum Product OnAxes Constant",
    "kernels.brownian": "Brownian",
    "kernels.coregional": "Coregional",
    "kernels.custom": "Custom BoundCustom",
    "kernels.matern": "Matern",
    "kernels.periodic": "Periodic",
    "kernels.stationary": "Exponential SquaredExponential PoweredExponential Spherical Wendland",
    "linalg.dense": {"DenseFactor": _OldDenseFactor},
    "linalg.sparse.factor": {"SparseFactor": SparseRoot},
    "linalg.sparse.plan": "Plan Group",
    "methods.base": {"State": State},
    "methods.cholesky": "Cholesky",
    "methods.coordinate.method": "Coordinate",
    "methods.integrand": {"Tally": Tally, "Layout": OutputShape},
    "methods.sweep.method": "Sweep",
    "methods.vecchia.method": "Vecchia",
    "precision": "Unrounded",
    "probability.result": "Probability Chance",
    "runs.factor": "Factor",
    "runs.moments": "Moments",
    "runs.results": "Samples Estimate",
    "study": "MSEStudy",
    "targets.gaussian": "Gaussian",
    "targets.given": "Given Observations Trend",
    "targets.sources": dict.fromkeys(["PointSource", "FunctionSource", "MatrixSource"], Source),
}


def register(*modules: types.ModuleType) -> None:
    """Make the classes of these public modules pickle by their names there."""
    public = {getattr(module, name): module for module in modules for name in module.__all__}
    for kind, module in public.items():
        if isinstance(kind, type):
            kind.__module__ = module.__name__
    for kind in _NAMES:
        if not issubclass(kind, tuple):
            kind.__setstate__ = _set_state  # type: ignore[attr-defined]
        if (kind in public and not issubclass(kind, tuple)) or kind in (
            Sum,
            Product,
            OnAxes,
            Wrapped,
            BoxCox,
            NormalScores,
        ):
            copyreg.pickle(kind, _reduce)
    for path, names in _OLD_NAMES.items():
        for name in itertools.accumulate(path.split("."), "{}.{}".format, initial=__package__):
            module = sys.modules.setdefault(str(name), types.ModuleType(str(name)))
        found = (
            {name: _FORMS[name][0] for name in names.split()} if isinstance(names, str) else names
        )
        vars(module).update(found)
