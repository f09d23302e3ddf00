"""The `wattahead` command. Each subcommand is a module with a click `command`, imported only when it runs."""

import difflib
import os
from importlib import import_module
from typing import Any

import click

from wattahead import __version__
from wattahead.errors import UserError

_MODULES = {
    "demo": "demo",
    "discover": "discover",
    "check": "check",
    "import": "import_history",
    "train": "train",
    "run": "run",
    "status": "status",
    "notify-test": "notify_test",
    "export": "export_history",
    "replay": "replay",
    "backtest": "backtest",
}


class _BadInput(click.ClickException):
    exit_code = 2


class _Commands(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(_MODULES)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name not in _MODULES:
            return None
        command: click.Command = import_module(f"{__name__}.{_MODULES[cmd_name]}").command
        return command

    def resolve_command(
        self, ctx: click.Context, args: list[str]
    ) -> tuple[str | None, click.Command | None, list[str]]:
        # click suggests only commands that are already imported.
        if args[0] not in _MODULES and not ctx.resilient_parsing:
            for close in difflib.get_close_matches(args[0], _MODULES, n=1):
                ctx.fail(f"No such command {args[0]!r}. Did you mean {close!r}?")
        return super().resolve_command(ctx, args)

    def main(self, *args: Any, **options: Any) -> Any:
        # Before any command imports numpy: the arrays are small, so a pool of threads would only take memory.
        for variable in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"):
            os.environ.setdefault(variable, "1")
        return super().main(*args, **options)

    def invoke(self, ctx: click.Context) -> Any:
        try:
            return super().invoke(ctx)
        except UserError as error:
            raise _BadInput(str(error)) from error


@click.group(cls=_Commands, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(__version__, prog_name="wattahead")
def main() -> None:
    """Forecasts and appliance alerts from a home's MQTT power meters."""
