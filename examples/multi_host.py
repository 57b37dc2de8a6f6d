"""One run shared by several hosts. Start it on each, with the same arguments but for the rank."""

import argparse

import jax
import jax.numpy as jnp
import numpy as np

import gaussjax as gj


def run(dim, devices):
    points = np.random.default_rng(0).random((dim, 2))
    target = gj.Gaussian.from_points(points, gj.kernels.Exponential(0.1))
    return gj.estimate(jax.random.key(0), target, jnp.max, method=gj.Sweep(), devices=devices)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("address", help="host:port of rank 0, on a network that you trust")
    parser.add_argument("processes", type=int)
    parser.add_argument("rank", type=int)
    parser.add_argument("--dim", type=int, default=100_000)
    options = parser.parse_args()
    # By default JAX would listen on every interface and probe for cloud clusters.
    jax.distributed.initialize(
        options.address,
        options.processes,
        options.rank,
        coordinator_bind_address=options.address,
        cluster_detection_method="deactivate",
    )
    print(f"E[max] = {run(options.dim, jax.devices()).value}")
