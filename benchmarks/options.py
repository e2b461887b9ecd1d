"""The command line that every benchmark shares."""

import argparse
import subprocess
import sys


def parser(description):
    """A parser with `--quick`."""
    found = argparse.ArgumentParser(description=description)
    found.add_argument("--quick", action="store_true", help="a tiny run, to see that it works")
    return found


def parse(parser, **tiny):
    """The arguments. With `--quick`, the defaults are the `tiny` ones."""
    if parser.parse_args().quick:
        parser.set_defaults(**tiny)
    return parser.parse_args()


def each_in_a_process(module, parser, arguments, jobs, measure):
    """`measure` each job that is asked for in a fresh process, to which `--child` is passed."""
    if unknown := set(arguments.jobs) - set(jobs):
        parser.error(f"unknown job {unknown.pop()!r}")
    for name in arguments.jobs or jobs:
        if arguments.child:
            measure(name, arguments)
        else:
            rest = [word for word in sys.argv[1:] if word not in jobs]
            command = [sys.executable, "-m", f"benchmarks.{module}", name, "--child", *rest]
            subprocess.run(command, check=True)
