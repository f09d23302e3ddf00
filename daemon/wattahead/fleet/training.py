"""Train many homes on Dask. Workers get arrays and give arrays, so they need no access to the state folders."""

from collections.abc import Iterator, Sequence
from typing import Any

from wattahead.errors import UserError
from wattahead.fleet.cluster import run_all
from wattahead.fleet.folder import Fleet
from wattahead.training.job import Job, Material, Outcome, gather, keep, learn, training_lock


def train_homes(client: Any, fleet: Fleet, names: Sequence[str], now_min: int) -> Iterator[tuple[str, Outcome]]:
    """Each home's outcome as it becomes known. One that fails stops no other."""
    jobs: dict[str, Job] = {}

    def material_of(name: str) -> Material:
        jobs[name] = Job.of(fleet.home(name), now_min)
        return gather(jobs[name])

    for name, result in run_all(client, names, material_of, learn):
        try:
            if isinstance(result, UserError):
                raise result
            job, (outcome, trained) = jobs.pop(name), result
            with training_lock(job.state_dir):
                keep(job, trained)
        except UserError as error:
            outcome = Outcome(result="failed", detail=" ".join(str(error).split()))
        yield name, outcome
