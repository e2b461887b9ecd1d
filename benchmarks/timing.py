"""Clocks and cores. This imports no numerical library, so a process can be pinned first."""

import os
import subprocess
import time


def pin():
    """Keep this process and its children on one core, where the system allows it."""
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})
    else:
        print("This system cannot pin a process, so both sides may use every core.")


def timed(function, clock=time.perf_counter):
    """Seconds, and the result. Fits return NumPy arrays, so their work is done by then."""
    start = clock()
    result = function()
    return clock() - start, result


def process_seconds(*command):
    """The time of a whole process, from its start to its exit."""
    return timed(lambda: subprocess.run(command, check=True, capture_output=True))[0]
