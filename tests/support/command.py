"""Running the `bucy` command in this process."""

from click.testing import CliRunner

from bucy.cli import main


def run(*arguments, **options):
    """Click's result. An error that would show a traceback is raised."""
    arguments = ["--no-cache", *map(str, arguments)]
    return CliRunner().invoke(main, arguments, prog_name="bucy", catch_exceptions=False, **options)
