#!/usr/bin/env python
# fmt: off
#SBATCH --job-name=vigf-proposals
#SBATCH --gres=gpu:1
#SBATCH --mem=4G
#SBATCH --time=2-00:00:00
# fmt: on
"""A campaign on Slurm, with a GPU for each worker and another for the proposals.

    sbatch examples/on_slurm.py --interface ib0

The header above asks for the GPU on which this script fits the emulator and chooses the runs. The script
submits a job for each worker. If it is stopped, submit it again and it resumes.
"""

import argparse

from dask_jobqueue import SLURMCluster
from distributed import Client

import vigf_torch as vt
from vigf_torch.problems import franke as simulator  # Yours goes here, and finds its GPU as cuda:0.
from vigf_torch.running import cluster as clusters
from vigf_torch.running.cluster import kept_at


def slurm_cluster(gpus: bool = True, interface: str = "lo", queue: str | None = None) -> SLURMCluster:
    """A job for each worker, and one run at a time in each.

    It accepts only its own workers and client. Their keys are in the current folder, which the jobs must see.
    """
    return clusters.slurm_cluster(
        cores=1,
        memory="2GB",
        walltime="04:00:00",
        queue=queue,
        interface=interface,
        job_extra_directives=["--gres=gpu:1"] if gpus else [],
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--interface", default="lo", help="the network between nodes (default: loopback)")
    parser.add_argument("--queue", help="the workers' partition")
    parser.add_argument("--no-gpus", dest="gpus", action="store_false", help="also give sbatch --gres=none")
    parser.add_argument("--workers", type=int, default=4)
    parser.add_argument("--budget", type=int, default=60)
    parser.add_argument("--path", default="on_slurm.db")
    args = parser.parse_args()

    with (
        slurm_cluster(args.gpus, args.interface, args.queue) as cluster,
        Client(cluster) as client,
        kept_at(cluster, args.workers),
    ):
        campaign = vt.emulate(
            simulator,
            simulator.inputs,
            budget=args.budget,
            workers=args.workers,
            executor=client,
            device="cuda" if args.gpus else "cpu",
            path=args.path,
        )
    print(f"{campaign}, with a cross-validated error of {campaign.validate().nrmse:.2g}")


if __name__ == "__main__":
    main()
