"""Two-locus permutations on a SLURM cluster. NOT RUN: we have no such cluster, so adapt it and try it on a small job.

It needs `pip install "scanfit[cluster]" dask-jobqueue`, in an environment that the compute nodes share.
"""

from dask_jobqueue import SLURMCluster
from distributed import Client

from scanfit import Run, qtl

if __name__ == "__main__":
    # One process for each core, since part of the work holds Python's lock.
    with SLURMCluster(cores=16, processes=16, memory="32GB", walltime="02:00:00") as cluster, Client(cluster) as client:
        cluster.scale(jobs=8)
        run = Run(executor=client, checkpoint="pairs.checkpoint", resume=True, progress=True)
        result = qtl.scan2("data/backcross.csv", "y", perms=100_000, seed=1, run=run)
    result.save("pairs.h5")
    print(result)
