"""Run an rbfdask command on workers that Slurm provides, through dask-jobqueue.

    python cluster/slurm.py --jobs 8 --cores 16 --memory 60GB --queue work -- \\
        grid "/scratch/survey/*.parquet" -o /scratch/survey.zarr --spacing 5

docs/long-runs.md says what it needs, and how far it has been tested.
"""

import argparse
import runpy
import sys
import tempfile

import dask
from dask_jobqueue import SLURMCluster
from distributed import Client


def parse_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--jobs", type=int, required=True, help="each runs one worker")
    parser.add_argument("--cores", type=int, required=True, help="of each job")
    parser.add_argument("--memory", required=True, help="of each job, such as 60GB")
    parser.add_argument("--walltime", default="04:00:00")
    parser.add_argument("--queue")
    parser.add_argument("--account")
    parser.add_argument("--interface", help="the network that all the nodes share, such as ib0")
    parser.add_argument("--spill-folder", help="on each node's own disk")
    parser.add_argument("command", nargs="+", help="what would follow 'rbfdask'")
    return parser.parse_args()


def new_cluster(given: argparse.Namespace) -> SLURMCluster:
    usual = dask.config.get("jobqueue.slurm.local-directory") or "${TMPDIR:-/tmp}"
    parent = given.spill_folder or usual
    return SLURMCluster(
        job_name="rbfdask",
        cores=given.cores,
        processes=1,  # the loops release the GIL, and threads share their tiles' halos
        memory=given.memory,
        walltime=given.walltime,
        queue=given.queue,
        account=given.account,
        interface=given.interface,
        local_directory='"$spill"',
        # Whoever reaches a Dask port can run code, so each run makes its own mutual TLS keys.
        security=True,
        shared_temp_directory=".",
        scheduler_options={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
        worker_extra_args=["--no-dashboard", "--dashboard-address", "127.0.0.1:0"],
        job_script_prologue=[
            # A worker that paused with nothing left to spill would wait for ever.
            "export DASK_DISTRIBUTED__WORKER__MEMORY__PAUSE=False",
            # Dask's HTTP routes ask for no key, and a node has other users.
            "export DASK_DISTRIBUTED__WORKER__HTTP__ROUTES=[]",
            # Dask imports modules from its folder, so no other user may own that.
            f'mkdir -p "{parent}" && spill=$(mktemp -d -p "{parent}") || exit',
            "trap 'rm -rf \"$spill\"' EXIT",
        ],
    )


def main() -> None:
    given = parse_arguments()
    with (
        tempfile.TemporaryDirectory(dir=dask.config.get("temporary-directory")) as private,
        dask.config.set({"temporary-directory": private, "distributed.scheduler.http.routes": []}),
        new_cluster(given) as cluster,
        Client(cluster) as client,
    ):
        cluster.scale(jobs=given.jobs)
        print(f"Waiting for Slurm to start {given.jobs} jobs", file=sys.stderr)
        client.wait_for_workers(given.jobs)  # tiles are cut for the workers there are at the start
        sys.argv = ["rbfdask", *given.command]
        runpy.run_module("rbfdask", run_name="__main__")


if __name__ == "__main__":
    main()
