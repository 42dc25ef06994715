"""Runs a command of fracopt, and prints the peak memory of rank 0 and of the others as JSON."""

import json
import resource
import statistics
import sys

from mpi4py import MPI

from fracopt.cli import main

if status := main(sys.argv[1:]):
    sys.exit(status)
if peaks := MPI.COMM_WORLD.gather(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**10):
    first, others = peaks[0], statistics.median(peaks[1:])
    print(json.dumps({"rank_0_mib": first, "others_mib": others, "ratio": first / others}))
