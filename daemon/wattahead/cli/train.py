"""`wattahead train`"""

import time
from typing import TYPE_CHECKING

import click

from wattahead.cli.options import config_option
from wattahead.errors import UserError

if TYPE_CHECKING:
    from wattahead.settings import Settings


@click.command("train")
@config_option
def command(settings: "Settings") -> None:
    """Retrain the models now.

    A running daemon takes the new models into use within a minute. It also retrains by itself, each night.
    """
    from tqdm import tqdm

    from wattahead.training.job import Job, run_job

    settings.require_meters()
    with tqdm(desc="Training", unit="fit", disable=None, leave=False) as bar:

        def show(done: int, total: int) -> None:
            bar.total = total
            bar.update(done - bar.n)

        outcome = run_job(Job.of(settings, int(time.time() // 60)), show)
    if outcome.result != "trained":
        raise UserError(
            f"Too little history: {outcome.detail}. Leave `wattahead run` running, or use `wattahead import`."
        )
    click.echo("\n  ".join((outcome.detail, *outcome.held_back)))
