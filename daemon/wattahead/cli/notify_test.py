"""`wattahead notify-test`"""

from typing import TYPE_CHECKING

import click

from wattahead.cli.options import config_option
from wattahead.errors import UserError

if TYPE_CHECKING:
    from wattahead.settings import Settings


@click.command()
@config_option
def command(settings: "Settings") -> None:
    """Send a test notification to each URL in [notify]."""
    from wattahead.outputs.notify import Note, targets_of

    if not settings.notify.urls:
        raise UserError('The config has no notification URLs. Add: [notify] urls = ["ntfys://ntfy.sh/<your topic>"]')
    note = Note("wattahead: test", f"Notifications from {settings.home.name} will arrive here.")
    targets, failed = targets_of(settings.notify), 0
    for target in targets:
        problem = target.deliver(note)
        click.echo(f"{target.name}: {problem or 'sent'}")
        failed += problem is not None
    if failed:
        raise UserError(f"{failed} of {len(targets)} failed.")
