"""Time each job beside its peer, both pinned to the same core, and then on every core.

Each measurement runs in a process of its own, pinned before JAX and BLAS start their threads.
"""

import argparse
import importlib
import json
import pkgutil
import statistics
import subprocess
import sys
from pathlib import Path

from benchmarks import jobs, options, record
from benchmarks.timing import pin

JOBS = [module.name for module in pkgutil.iter_modules(jobs.__path__)]


def parse():
    parser = options.parser(__doc__)
    parser.add_argument("jobs", nargs="*", help=f"any of {', '.join(JOBS)}; default: all")
    parser.add_argument("--series", type=int, default=4096)
    parser.add_argument("--rounds", type=int, default=3, help="warm runs; the median counts")
    parser.add_argument("--peer-seconds", type=float, default=9, help="time given to each peer")
    parser.add_argument("--one-core", action="store_true", help="skip the run on every core")
    parser.add_argument("--extras", action="store_true", help="also errors, single fits, CUDA")
    parser.add_argument("--json", type=Path, help="append each job's figures to this file")
    parser.add_argument(
        "--child", choices=["measure", "serve", "serve-pinned"], help=argparse.SUPPRESS
    )
    arguments = options.parse(parser, series=2, rounds=1, peer_seconds=0.1, one_core=True)
    if unknown := set(arguments.jobs) - set(JOBS):
        parser.error(f"unknown job {unknown.pop()!r}")
    return arguments


def child(name, arguments):
    if arguments.child != "serve":
        pin()
    from benchmarks import harness

    job = importlib.import_module(f"benchmarks.jobs.{name}").job(arguments.series)
    if arguments.child in ("serve", "serve-pinned"):
        return harness.serve(job)
    found = harness.measure(job, rounds=arguments.rounds, peer_seconds=arguments.peer_seconds)
    return found | (harness.extras(job, rounds=arguments.rounds) if arguments.extras else {})


def spawn(name, mode, arguments):
    flags = [
        f"--{o}={getattr(arguments, o.replace('-', '_'))}"
        for o in ("series", "rounds", "peer-seconds")
    ]
    flags += ["--extras"] * arguments.extras
    command = [sys.executable, "-m", "benchmarks", name, f"--child={mode}", *flags]
    return subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True)


def answer(process):
    if not (line := process.stdout.readline()):
        sys.exit("the measurement failed")
    return json.loads(line)


def gain_from_cores(name, arguments):
    """How many times faster a process with every core is than a pinned one, taking turns."""

    def seconds(process):
        print(file=process.stdin, flush=True)
        return answer(process)

    with spawn(name, "serve-pinned", arguments) as one, spawn(name, "serve", arguments) as every:
        gains = [seconds(one) / seconds(every) for _ in range(1 + arguments.rounds)]
    return statistics.median(gains[1:])


def main():
    arguments = parse()
    if arguments.child:
        return print(json.dumps(child(arguments.jobs[0], arguments)))
    for name in arguments.jobs or JOBS:
        if arguments.quick:
            r = child(name, arguments)
        else:
            with spawn(name, "measure", arguments) as process:
                r = answer(process)
        print(
            f"{r['title']} (jax {r['jax']}, {r['device']})\n"
            f"  tagg_jax  {r['ms']:8.3f} ms a fit; {r['converged']} of {r['series']} converged, "
            f"{r['evaluations']:.1f} evaluations each; compiling took {r['compile_s']:.1f} s more\n"
            f"  peer      {r['peer_ms']:8.3f} ms a fit ({r['peer']})\n"
            f"  ratio     {r['ratio']:8.1f} (target {r['target']})\n"
            f"  optimum   of {r['compared']} compared, ours is better on {r['better']} and worse "
            f"on {r['worse']}" + (f", by up to {-r['worst']:.3f}" if r["worse"] else "")
        )
        record.job(r)
        if arguments.extras:
            cells = {
                "Job": r["title"],
                "Standard errors add to a batch": f"{r['errors_add']:.0%}",
                "One warm `fit` with errors, ms": r["single_ms"],
                "statsmodels without, ms": r["single_statsmodels_ms"],
            }
            record.row(cells, "single")
            print(
                f"  errors    {r['errors_add']:8.0%} more time in a batch (target 50%)\n"
                f"  one fit   {r['single_ms']:8.3f} ms with errors, against "
                f"{r['single_statsmodels_ms']:.1f} in statsmodels; lowers for CUDA: {r['cuda']}"
            )
        if not arguments.one_core:
            r["cores_gain"] = gain_from_cores(name, arguments)
            print(f"  all cores {r['cores_gain']:8.2f} times one core (target 1.7 for two)")
        if arguments.json:
            with arguments.json.open("a") as file:
                print(json.dumps(r), file=file)


if __name__ == "__main__":
    main()
