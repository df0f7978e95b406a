"""Real R mice, as an independent reference."""

import shutil
import subprocess

import numpy as np
import pytest


def run_r(code, *arguments):
    """The numbers that R code prints with `say`."""
    if not shutil.which("Rscript"):
        pytest.skip("R is not installed")
    prelude = (
        'if (!requireNamespace("mice", quietly=TRUE)) quit(status=77); suppressMessages(library(mice));'
        'say <- function(...) cat(sprintf("%.15g", unlist(list(...))), ""); args <- commandArgs(TRUE);'
    )
    done = subprocess.run(["Rscript", "-e", prelude + code, *map(str, arguments)], capture_output=True, text=True)
    if done.returncode == 77:
        pytest.skip("R mice is not installed")
    assert done.returncode == 0, done.stderr
    return np.array(done.stdout.split(), float)
