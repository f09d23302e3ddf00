"""`wattahead backtest`."""

from dataclasses import replace
from datetime import tzinfo
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from wattahead.cli.history_options import history_options, zone_of
from wattahead.errors import UserError

if TYPE_CHECKING:
    from wattahead.history_files import ReadOptions


def _names(_context: click.Context, option: click.Parameter, text: str | None) -> tuple[str, ...] | None:
    names = None if text is None else tuple(name.strip() for name in text.split(",") if name.strip())
    if names == () and option.name != "unplug":
        raise click.BadParameter("give at least one name")
    return names


@click.command()
@click.argument("file", type=click.Path(exists=True, path_type=Path))
@click.option("--timezone", metavar="ZONE", callback=zone_of, help="The home's. Needed unless --config gives it.")
@click.option("--test-from", metavar="TIME", required=True, help="Train on what precedes this, and replay the rest.")
@click.option("--out", metavar="DIR", required=True, type=click.Path(file_okay=False, path_type=Path))
@click.option("--at", metavar="FILE", type=Path, help="Origins, one ISO time a line. [default: every hour]")
@click.option("--meters", metavar="A,B", callback=_names, help="Report on these only; the rest are still inputs.")
@click.option("--models", metavar="A,B", callback=_names, default="blend", show_default=True)
@click.option("--horizons", metavar="A,B", callback=_names, default="next,day", show_default=True)
@click.option("--day-step", type=click.Choice(["15", "30", "60"]), help="Minutes. [default: 15]")
@click.option("--retrain-days", type=click.FloatRange(0, 36_500, min_open=True), default=7, show_default=True)
@click.option("--unplug", metavar="A,B", callback=_names, default="", help="Estimate these from the mains.")
@click.option("--lean", is_flag=True, help="Use the smaller models of a fleet.")
@click.option("--config", "-c", metavar="FILE", type=Path, help="Take the meters' roles and kinds from this config.")
@history_options
def command(
    file: Path,
    timezone: tzinfo | None,
    out: Path,
    day_step: str | None,
    lean: bool,
    config: Path | None,
    read_options: "ReadOptions",
    **flags: Any,
) -> None:
    """Replay a history file, and score what would have been published."""
    from wattahead.backtest import backtest, read_home
    from wattahead.backtest.plan import Request
    from wattahead.settings import load_settings

    if timezone is None and config is None:
        raise UserError("Give the home's time zone, such as --timezone Europe/London: habits follow the local clock.")
    spec, imported = read_home(file, timezone, read_options, load_settings(config) if config else None)
    click.echo(imported.summary, err=True)
    spec = replace(spec, day_step_min=int(day_step or spec.day_step_min), lean=lean or spec.lean)
    click.echo(backtest(Request(**flags), spec, imported.history, file.name, out))
