"""What a fresh process imports, and what it keeps for the next."""

import subprocess
import sys

import click

import bucy
from bucy.cli import main


def run(program, *arguments):
    command = [sys.executable, "-c", program, *map(str, arguments)]
    done = subprocess.run(command, capture_output=True, text=True, timeout=300)
    assert done.returncode == 0, done.stderr
    return done.stdout


def test_the_help_imports_no_numerical_library():
    shown = run(
        "import sys\n"
        "from bucy.cli import main\n"
        "for flag in ('--help', '--version'):\n"
        "    main([flag], 'bucy', standalone_mode=False)\n"
        "assert not {'jax', 'numpy'} & set(sys.modules)\n"
    )
    assert all(f"\n  {name} " in shown for name in ("demo", "fit", "filter", "reproduce"))


def test_the_help_lists_each_command_by_its_own_first_line():
    for group in (main, main.commands["reproduce"]):
        for name, (_, summary) in group.lazy.items():
            assert group.get_command(click.Context(group), name).help.splitlines()[0] == summary


def test_the_first_name_may_be_used_under_jit():
    # The modules are then imported inside the trace, so none of them may make a JAX array.
    run(
        "import bucy, jax, sys\n"
        "assert float(jax.jit(lambda x: bucy.Gaussian(x, x).mean.sum())(2.0)) == 2.0\n"
        "assert not jax.config.jax_enable_x64\n"
        "ours = [module for name, module in sys.modules.items() if name.startswith('bucy')]\n"
        "assert not [n for m in ours for n, v in vars(m).items() if isinstance(v, jax.Array)]\n"
    )


def test_every_public_name_is_listed():
    scope = {}
    exec("from bucy import *", scope)
    assert {"Model", "fit", "catalog"} <= set(bucy.__all__) <= set(scope) & set(dir(bucy))
