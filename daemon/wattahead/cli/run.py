"""`wattahead run`"""

import signal
import sys
from pathlib import Path

import click

from wattahead.cli.options import config_path_option, find_config


@click.command("run")
@config_path_option
def command(config: Path | None) -> None:
    """Listen to the meters, and publish forecasts and alerts every minute.

    SIGTERM or Ctrl-C ends it. SIGHUP reloads the config.
    """
    signal.signal(signal.SIGHUP, signal.SIG_IGN)  # until the service takes these over
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(0))

    from wattahead.logs import configure_logs
    from wattahead.service import Deployment, Service
    from wattahead.settings import load_settings

    path = find_config(config)
    configure_logs()
    Service(lambda: Deployment.of_one(load_settings(path))).run()
