"""Estimating expectations."""

import functools
import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

from gaussjax._src import hardware, inputs, noise, precision
from gaussjax._src.aliases import Devices, FilePath, Key, TestFunction, Tree
from gaussjax._src.exceptions import public
from gaussjax._src.methods.base import BurnsIn, Method
from gaussjax._src.methods.choice import as_method, make_sampler
from gaussjax._src.methods.integrand import Integrand
from gaussjax._src.methods.request import Request
from gaussjax._src.pytree import is_traced
from gaussjax._src.runs.averaging import EstimateJob, Stage
from gaussjax._src.runs.checkpoint import Checkpoint
from gaussjax._src.runs.driver import drive
from gaussjax._src.runs.replay import is_same_function
from gaussjax._src.runs.results import Estimate
from gaussjax._src.targets.gaussian import Gaussian, given_of
from gaussjax._src.targets.working_precision import model_for

_BIAS_SHARE = 0.25
_TYPICAL_DRAWS = 4


@public
def estimate(
    key: Key,
    target: Gaussian,
    h: TestFunction,
    *,
    method: Method | None = None,
    num_chains: int | None = None,
    atol: float | None = None,
    antithetic: bool | None = None,
    devices: Devices | None = None,
    progress: bool = True,
    checkpoint: FilePath | None = None,
) -> Estimate:
    """Estimate `E[h(X)]` over independent chains. The same key gives the same estimate.

    Args:
        key: A JAX random key.
        target: The law of `X`.
        h: Maps one `(d,)` vector to a number, a boolean, an array or a pytree of them. It must be
            written with `jax.numpy`.
        method: As for `sample`.
        num_chains: At least 2. By default 64, or 32 for `Coordinate`.
        atol: Go on until every standard error is at most this, after a burn-in whose bias is
            under a quarter of it (unless the method fixes the burn-in). Without it, each chain
            gives 16 draws, or 4 under `Vecchia` and `Sweep` above 4,096 sites; `Coordinate` takes
            its `steps`.
        antithetic: Whether to average `h` over each draw and its mirror image about the mean. By
            default on, except for `Coordinate`.
        devices: As for `sample`, and so are `progress` and `checkpoint`.
    """
    method = as_method(method)
    mesh, atol = (
        hardware.as_mesh(devices),
        None if atol is None else inputs.as_positive_float("atol", atol),
    )
    request = replace(make_request(key, target, h, method, num_chains, antithetic), mesh=mesh)
    return _run(method, request, None, atol=atol, progress=progress, checkpoint=checkpoint)


def make_request(
    key: Key,
    target: Gaussian,
    h: TestFunction,
    method: Method | None,
    num_chains: int | None,
    antithetic: bool | None,
) -> Request:
    defaults = method or Method
    if is_traced(given_of(target), key):
        raise ValueError(
            "An estimate decides its work as it goes, so it cannot run under jit, vmap or grad. "
            "There, average h over sample(..., method=Sweep(sweeps=n)).values."
        )
    chains = inputs.as_count(
        "num_chains", defaults._default_chains if num_chains is None else num_chains
    )
    if chains < 2:
        raise ValueError("num_chains must be at least 2: the standard error is from their spread.")
    antithetic = defaults._antithetic if antithetic is None else antithetic
    antithetic = inputs.as_flag("antithetic", antithetic)
    with hardware.outside_user_mesh(key, given_of(target)) as (key, given):
        integrand = Integrand.of(h, target.dim, given.dtype, antithetic)
        if is_traced(integrand):
            raise ValueError("h closes over a traced value. Call estimate outside vmap and grad.")
        with hardware.outside_user_mesh(integrand) as (integrand,):
            return Request(model_for(given), noise.seed_from(key), chains, integrand=integrand)


class _Earlier(NamedTuple):
    stage: Stage[Tree]
    method: str


def _run(
    method: Method | None,
    request: Request,
    earlier: _Earlier | None,
    *,
    atol: float | None = None,
    draws: int | None = None,
    progress: bool = True,
    checkpoint: FilePath | None = None,
) -> Estimate:
    """Run to `atol`, or quietly to a number of `draws`: afresh, or on from an earlier estimate."""
    request = replace(request, bias_limit=math.inf if atol is None else _BIAS_SHARE * atol)
    with precision.scope(), hardware.outside_user_mesh():
        store = None
        if checkpoint is not None:
            function = "estimate" if earlier is None else f"refine {earlier.stage.moments.draws}"
            options = {
                "num_chains": request.chains,
                "atol": atol,
                "antithetic": request.h.antithetic,
            }
            plain = replace(request, seed=request.seed[:2])
            store = Checkpoint(checkpoint, plain, method, function=function, **options)
            request = store.resumed(request)
        saved = store.saved if store else None
        choice = str(saved["run"]["method"]) if saved else earlier.method if earlier else None
        sampler = make_sampler(method, request, _TYPICAL_DRAWS * request.chains, choice)
        job = EstimateJob(
            sampler, atol, functools.partial(go_on, method), is_quiet=draws is not None
        )
        if store is None or not saved:
            return drive(job, _first_stage(job, earlier, draws), progress, store)
        stage = job.restore(saved)
        if not store.knows_h and not is_same_function(sampler, stage.position, stage.moments):
            raise store.refusal("belongs to another run: its h is different")
        return drive(job, stage, progress, store)


def go_on(
    method: Method | None, request: Request, stage: Stage[Tree], used: Method
) -> Callable[..., Estimate]:
    # The sampler is built again when needed, so that a result does not keep a d × d factor.
    return functools.partial(_run, method, request, _Earlier(stage, type(used).__name__))


def _first_stage(
    job: EstimateJob[Tree], earlier: _Earlier | None, draws: int | None
) -> Stage[Tree]:
    sampler = job.sampler
    if earlier is None:
        return job.start(sampler.start())
    if draws is not None:
        return replace(earlier.stage, goal=draws)
    position = earlier.stage.position
    if isinstance(sampler, BurnsIn):
        position = sampler.carry_over(position)
    if position is None:
        return job.start(sampler.start())
    return replace(job.start(position), moments=earlier.stage.moments)
