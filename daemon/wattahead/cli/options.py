"""Options that several commands share."""

from collections.abc import Callable
from functools import wraps
from pathlib import Path
from typing import Any

import click

from wattahead.errors import UserError

DEFAULT_CONFIGS = (Path("wattahead.toml"), Path("/etc/wattahead/wattahead.toml"))

config_path_option = click.option(
    "--config",
    "-c",
    type=click.Path(path_type=Path, readable=False),
    envvar="WATTAHEAD_CONFIG",
    metavar="FILE",
    help=f"The config. [default: $WATTAHEAD_CONFIG, {', '.join(map(str, DEFAULT_CONFIGS))}]",
)


def find_config(given: Path | None) -> Path:
    if path := given or next((path for path in DEFAULT_CONFIGS if path.is_file()), None):
        return path
    raise UserError("No config was found. Give one with --config FILE; `wattahead discover` writes one for you.")


def config_option(function: Callable[..., None]) -> Callable[..., None]:
    """Add `--config`, and hand the command `settings: Settings`."""

    @config_path_option
    @wraps(function)
    def with_settings(config: Path | None, **arguments: Any) -> None:
        from wattahead.settings import load_settings

        function(settings=load_settings(find_config(config)), **arguments)

    return with_settings
