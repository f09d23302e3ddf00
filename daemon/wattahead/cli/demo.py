"""`wattahead demo`"""

from pathlib import Path

import click


@click.command()
@click.option(
    "--history",
    type=click.Path(path_type=Path, readable=False),
    metavar="FILE",
    help="A history file to move to the present. [default: a simulated home]",
)
@click.option("--minutes", type=click.FloatRange(min=0), metavar="N", help="Stop after this long. [default: on Ctrl-C]")
@click.option("--timezone", metavar="ZONE", help="The home's time zone. [default: this machine's]")
def command(history: Path | None, minutes: float | None, timezone: str | None) -> None:
    """Run the daemon on a simulated home, with a broker of its own."""
    from wattahead.demo.run import run_demo

    run_demo(history, minutes, timezone)
