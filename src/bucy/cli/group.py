"""The tree of commands, and what they all share: float64, and short messages for mistakes."""

import importlib
import io
import sys
import warnings
from collections.abc import Mapping
from typing import Any

import click

from ..errors import BucyError
from .messages import INTERRUPTED, blame_model_file, with_flags


class _LazyGroup(click.Group):
    """Imports a command's module only when it is run, so that the help needs no JAX.

    `lazy` holds each command's place, as `module:name`, and the first line of its help.
    """

    def __init__(self, *arguments: Any, lazy: Mapping[str, tuple[str, str]], **options: Any):
        super().__init__(*arguments, **options)
        self.lazy = lazy

    def list_commands(self, ctx: click.Context) -> list[str]:
        return [*self.lazy, *super().list_commands(ctx)]

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name not in self.lazy:
            return super().get_command(ctx, cmd_name)
        module, name = self.lazy[cmd_name][0].split(":")
        return getattr(importlib.import_module(module, __package__), name)

    def format_commands(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        rows = [(name, summary) for name, (_, summary) in self.lazy.items()]
        rows += [(name, command.help or "") for name, command in self.commands.items()]
        with formatter.section("Commands"):
            formatter.write_dl(rows)


class _Root(_LazyGroup):
    def invoke(self, ctx: click.Context) -> Any:
        try:
            with warnings.catch_warnings():
                warnings.showwarning = _show_warning
                return super().invoke(ctx)
        except (click.ClickException, click.Abort, click.exceptions.Exit, BrokenPipeError):
            raise
        except KeyboardInterrupt:
            click.echo("\nInterrupted.", err=True)
            ctx.exit(INTERRUPTED)
        except Exception as error:
            place = blame_model_file(error)
            if ctx.params["traceback"]:
                raise
            if isinstance(error, BucyError):
                raise click.ClickException(place + with_flags(str(error))) from None
            if place:
                summary = (str(error).strip().splitlines() or [""])[0]
                raise click.ClickException(f"{place}{type(error).__name__}: {summary}") from None
            if isinstance(error, MemoryError):
                raise click.ClickException("There is not enough memory.") from None
            raise


def _show_warning(message: Warning | str, *arguments: Any, **options: Any) -> None:
    click.echo(f"Warning: {with_flags(str(message))}", err=True)


@click.group(
    "bucy",
    cls=_Root,
    lazy={
        "demo": (".commands.demo:demo", "Identify a simulated reactor's 12 rate constants."),
        "fit": (".commands.fit:command", "Fit a model's parameters by maximum likelihood."),
        "filter": (
            ".commands.filter:command",
            "Estimate the states, with their standard deviations.",
        ),
        "simulate": (
            ".commands.simulate:command",
            "Simulate a model, and write a table that `bucy fit` reads.",
        ),
        "check-gpu": (
            ".commands.check_gpu:command",
            "Check a GPU's results against the CPU's, and time it.",
        ),
    },
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)
@click.version_option(package_name="bucy", prog_name="bucy")
@click.option("--traceback", is_flag=True, help="Show an error's whole traceback.")
@click.option(
    "--no-cache",
    is_flag=True,
    envvar="BUCY_NO_CACHE",
    show_envvar=True,
    help="Neither keep compiled code on disk nor use what is there.",
)
def main(traceback: bool, no_cache: bool) -> None:
    """Filter, fit and simulate stochastic differential equations."""
    import jax

    jax.config.update("jax_enable_x64", True)
    if isinstance(sys.stdout, io.TextIOWrapper):
        # A long fit's report must not be lost to a name that the console cannot show.
        sys.stdout.reconfigure(errors="backslashreplace")
    if not no_cache:
        from ..engine.native.runtime import cache

        cache.enable()


main.add_command(
    _LazyGroup(
        "reproduce",
        help="Run a paper's experiment again.",
        lazy={
            paper: (f".commands.reproduce_{paper}:command", summary)
            for paper, summary in {
                "basin": "Basin and Alcorta García (2003): a bilinear filter for a reactor.",
                "perez": "Perez, Perez and Soto (2010): a lifted filter for a cubic sensor.",
                "browne": "Browne (1994): four filters for a switching drift.",
                "saydy": "Saydy and Blankenship: filters against the error bounds.",
            }.items()
        },
    )
)
