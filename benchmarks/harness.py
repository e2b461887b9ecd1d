"""Timing one job beside its peer, and checking that our optimum is no worse."""

import dataclasses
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


def measure(job, *, rounds, peer_seconds):
    """Alternate between us and the peer, so that a drifting machine affects both alike."""
    series = job.data.batch_size

    def ours(**options):
        return tg.fit_many(job.model, job.data, progress=False, **job.options, **options)

    warnings.simplefilter("ignore")
    cold, fits = timed(lambda: ours(cov=None))
    job.peer(0)
    warm, peer_times, peer_results = [], [], []
    for _ in range(rounds):
        warm.append(timed(lambda: ours(cov=None))[0])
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
    """What standard errors add, one warm `fit` of one series, and whether it lowers for CUDA."""

    def many(cov):
        return timed(
            lambda: tg.fit_many(job.model, job.data, cov=cov, progress=False, **job.options)
        )[0]

    def one(data):
        return tg.fit(job.model, data, **job.options)

    many("hessian")
    ratio = np.median([many("hessian") / many(None) for _ in range(rounds)])
    series = [job.data.select(i) for i in range(min(job.data.batch_size, 20))]
    one(series[0])
    single = np.mean([timed(lambda data=data: one(data))[0] for data in series])
    leaves, structure = jax.tree.flatten(series[0])
    program = jax.jit(lambda *leaves: one(structure.unflatten(leaves)).loglik)
    lowered = jax.export.export(program, platforms=["cuda"])(*leaves).platforms == ("cuda",)
    return {"errors_add": ratio - 1, "single_ms": 1e3 * single, "cuda": lowered}


def throughput(job, *, rounds):
    """Our warm milliseconds a fit, on whatever cores and devices the process has."""

    def ours():
        return tg.fit_many(job.model, job.data, progress=False, cov=None, **job.options)

    warnings.simplefilter("ignore")
    ours()
    return 1e3 * np.median([timed(ours)[0] for _ in range(rounds)]) / job.data.batch_size
