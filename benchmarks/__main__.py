"""Time each job beside its peer, both pinned to the same core, and then on every core.

Each measurement runs in a process of its own, pinned before JAX and BLAS start their threads.
"""

import argparse
import importlib
import json
import os
import pkgutil
import subprocess
import sys

from benchmarks import jobs

JOBS = [module.name for module in pkgutil.iter_modules(jobs.__path__)]
CAN_PIN = hasattr(os, "sched_setaffinity")


def parse():
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("jobs", nargs="*", help=f"any of {', '.join(JOBS)}; default: all")
    parser.add_argument("--series", type=int, default=4096)
    parser.add_argument("--rounds", type=int, default=3, help="warm runs; the median counts")
    parser.add_argument("--peer-seconds", type=float, default=9, help="time given to each peer")
    parser.add_argument("--one-core", action="store_true", help="skip the run on every core")
    parser.add_argument("--child", choices=["pinned", "free"], help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if unknown := set(arguments.jobs) - set(JOBS):
        parser.error(f"unknown job {unknown.pop()!r}")
    return arguments


def child(arguments):
    if arguments.child == "pinned" and CAN_PIN:
        os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})
    from benchmarks import harness

    job = importlib.import_module(f"benchmarks.jobs.{arguments.jobs[0]}").job(arguments.series)
    if arguments.child == "free":
        found = harness.throughput(job, rounds=arguments.rounds)
    else:
        found = harness.measure(job, rounds=arguments.rounds, peer_seconds=arguments.peer_seconds)
    print(json.dumps(found))


def spawn(name, mode, arguments):
    options = [
        f"--{o}={getattr(arguments, o.replace('-', '_'))}"
        for o in ("series", "rounds", "peer-seconds")
    ]
    command = [sys.executable, "-m", "benchmarks", name, f"--child={mode}", *options]
    done = subprocess.run(command, stdout=subprocess.PIPE, text=True, check=True)
    return json.loads(done.stdout.splitlines()[-1])


def main():
    arguments = parse()
    if arguments.child:
        return child(arguments)
    if not CAN_PIN:
        print("This system cannot pin a process, so both sides may use every core.")
    for name in arguments.jobs or JOBS:
        r = spawn(name, "pinned", arguments)
        print(
            f"{r['title']}\n"
            f"  tagg_jax  {r['ms']:8.3f} ms a fit; {r['converged']} of {r['series']} converged, "
            f"{r['evaluations']:.1f} evaluations each; compiling took {r['compile_s']:.1f} s more\n"
            f"  peer      {r['peer_ms']:8.3f} ms a fit ({r['peer']})\n"
            f"  ratio     {r['ratio']:8.1f} (target {r['target']})\n"
            f"  optimum   of {r['compared']} compared, ours is better on {r['better']} and worse "
            f"on {r['worse']}" + (f", by up to {-r['worst']:.3f}" if r["worse"] else "")
        )
        if not arguments.one_core:
            ms = spawn(name, "free", arguments)
            print(f"  all cores {ms:8.3f} ms a fit, {r['ms'] / ms:.2f} times one core")


if __name__ == "__main__":
    main()
