"""`Vecchia`'s reported error against dense algebra, on awkward layouts."""

import argparse
import warnings

import numpy as np
from scipy import fft

import gaussjax as gj
from benchmarks import report
from benchmarks.layouts import LAYOUTS
from gaussjax._src.backend import precision

_STRIP = 1024
_HARD = ("6-D", "20-D", "crossed anisotropy")


def square_root(target, factor):
    """Rows whose Gram matrix is the covariance of the factor's draws, their rounding included.

    The identity would put a site's rounding in a few large entries, where it would pass for a bias.
    A dense orthogonal basis rounds as draws do.
    """
    signs = np.random.default_rng(0).choice(np.float32([-1, 1]), target.dim)
    basis = fft.dct(np.diag(signs * target.dim**0.5), norm="ortho", axis=0)
    return (np.asarray(factor.transform(basis)) - np.asarray(target.mean)) / target.dim**0.5


def true_errors(target, factor):
    """The worst entry, and the worst difference of a site and the one most correlated with it."""
    dim, lower = target.dim, square_root(target, factor)
    with precision.scope():
        covariance = target._law.precise().covariance
        variance = np.asarray(covariance.variance())
        worst, spreads, partners = 0.0, [], []
        for start in range(0, dim, _STRIP):
            sites = np.arange(start, min(start + _STRIP, dim))
            exact = np.asarray(covariance.columns(np.resize(sites, _STRIP)))[:, : len(sites)]
            gaps = lower[:, start:].T @ lower[:, start : start + _STRIP] - exact[start:]
            gaps /= np.sqrt(np.outer(variance[start:], variance[sites]))
            worst = max(worst, np.abs(gaps).max())
            apart = variance[:, None] + variance[sites] - 2 * exact
            apart[apart <= 1e-15 * variance[sites]] = np.inf
            spreads.append(apart.min(0))
            partners.append(apart.argmin(0))
    spread, partner = np.concatenate(spreads), np.concatenate(partners)
    found = np.einsum("ij,ij->j", *[lower - lower[:, partner]] * 2, dtype=np.float64)
    return float(worst), float(
        (np.abs(found - spread) / np.maximum(spread, 1e-10 * variance)).max()
    )


def audit(target, method):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        factor = gj.factor(target, method=method)
    worst, local = true_errors(target, factor)
    return {
        "neighbours": factor.method.neighbors,
        "warned": bool(caught),
        "reported max": factor.error.max,
        "true max": worst,
        "reported local": factor.error.local,
        "true local": local,
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--dim", type=int, default=10_000)
    parser.add_argument("layouts", nargs="*", help=f"any of {', '.join(LAYOUTS)}; by default all")
    options = parser.parse_args()
    rows = []
    for name in options.layouts or LAYOUTS:
        # On these, only a factor that is nearly dense would meet the tolerance.
        method = gj.Vecchia(neighbors=256) if name in _HARD else gj.Vecchia()
        rows.append({"layout": name, **audit(LAYOUTS[name](options.dim), method)})
        print(rows[-1], flush=True)
    report.save("sparse_audit", rows)


if __name__ == "__main__":
    main()
