"""Timing one job beside its peer, and checking that our optimum is no worse."""

import dataclasses
import functools
import sys
import time
import warnings
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

import tagg_jax as tg
from benchmarks.timing import timed

TOLERANCE = 1e-3
"""Log-likelihood by which the peer must beat us for its optimum to count as better."""


@dataclasses.dataclass
class Job:
    """A batch to fit, and another tool's way of fitting one of its series.

    `peer(i)` fits series `i`, set-up included, and is all that is timed. `peer_params` turns its
    result into our parameters, so that both optima are judged by one likelihood.
    """

    title: str
    model: Any
    data: Any
    peer_name: str
    peer: Callable[[int], Any]
    peer_params: Callable[[Any], Any]
    target: float
    options: dict = dataclasses.field(default_factory=dict)
    statsmodels: Callable[[int], Any] | None = None
    """What single fits are compared with, if `peer` is another tool."""

    def fit_many(self, cov):
        return tg.fit_many(self.model, self.data, cov=cov, progress=False, **self.options)


def measure(job, *, rounds, peer_seconds):
    """Alternate between us and the peer, so that a drifting machine affects both alike."""
    series = job.data.batch_size
    warnings.simplefilter("ignore")
    cold, fits = timed(lambda: job.fit_many(cov=None))
    job.peer(0)
    warm, peer_times, peer_results = [], [], []
    for _ in range(rounds):
        warm.append(timed(lambda: job.fit_many(cov=None))[0])
        until = time.perf_counter() + peer_seconds / rounds
        while time.perf_counter() < until and len(peer_results) < series:
            seconds, result = timed(lambda: job.peer(len(peer_results)))
            peer_times.append(seconds)
            peer_results.append(result)

    loglik = jax.jit(job.model.loglik)
    theirs = [loglik(job.peer_params(r), job.data.select(i)) for i, r in enumerate(peer_results)]
    lead = np.nan_to_num(fits.loglik[: len(theirs)], nan=-np.inf) - np.array(theirs)
    ours_ms, peer_ms = 1e3 * np.median(warm) / series, 1e3 * np.mean(peer_times)
    return {
        "title": job.title,
        "jax": jax.__version__,
        "device": jax.devices()[0].device_kind,
        "series": series,
        "ms": ours_ms,
        "compile_s": cold - np.median(warm),
        "converged": int(np.sum(fits.converged)),
        "evaluations": float(np.mean(fits.steps)),
        "peer": job.peer_name,
        "peer_ms": peer_ms,
        "ratio": peer_ms / ours_ms,
        "target": job.target,
        "compared": len(lead),
        "worse": int(np.sum(lead < -TOLERANCE)),
        "better": int(np.sum(lead > TOLERANCE)),
        "worst": float(min(np.nanmin(lead), 0)),
    }


def extras(job, *, rounds):
    """What standard errors add, one warm `fit` beside statsmodels, and lowering for CUDA."""

    def many(cov):
        return timed(lambda: job.fit_many(cov))[0]

    def one(data):
        return tg.fit(job.model, data, **job.options)

    many("hessian")
    ratio = np.median([many("hessian") / many(None) for _ in range(rounds)])
    series = [job.data.select(i) for i in range(min(job.data.batch_size, 20))]
    sides = (lambda i: one(series[i]), job.statsmodels or job.peer)
    turns = [[timed(functools.partial(f, i))[0] for f in sides] for i in [0, *range(len(series))]]
    ours_ms, theirs_ms = 1e3 * np.mean(turns[1:], axis=0)
    leaves, structure = jax.tree.flatten(series[0])
    program = jax.jit(lambda *leaves: one(structure.unflatten(leaves)).loglik)
    lowered = jax.export.export(program, platforms=["cuda"])(*leaves).platforms == ("cuda",)
    return {
        "errors_add": ratio - 1,
        "single_ms": ours_ms,
        "single_statsmodels_ms": theirs_ms,
        "cuda": lowered,
    }


def serve(job):
    """Print the seconds of one batch for each line of input, on whatever cores the process has."""
    warnings.simplefilter("ignore")
    for _ in sys.stdin:
        print(timed(lambda: job.fit_many(cov=None))[0], flush=True)
