"""Spread the blocks over SLURM jobs with dask-jobqueue.

    pip install ".[dask]" dask-jobqueue
    python examples/dask_slurm.py BIDS_DIR OUT_DIR [further options]

Workers need the same release of himce-bids, but no access to the data.
"""

import sys

from dask_jobqueue import SLURMCluster
from running import run

# One single-threaded process per core: blocks are small, and threads would only wait for each other.
with SLURMCluster(cores=8, processes=8, memory="8GB", walltime="01:00:00") as cluster:
    cluster.scale(jobs=4)
    run("himce-bids", *sys.argv[1:3], "participant", "--dask-scheduler", cluster.scheduler_address, *sys.argv[3:])
