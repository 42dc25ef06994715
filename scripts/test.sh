#!/bin/sh
# Runs the tests with the Python on the PATH. ALL_TESTS=1 includes the slow ones.
set -eu
cd "$(dirname "$0")/.."

# tests/test_two_ranks.py, which launches, runs the parallel cases that the first step leaves out.
export DIVIDE_CASES=1
python -m pytest -q -n 2 --dist worksteal -m "not launches"
python -m pytest -q -m launches
