"""What a fresh process imports, and what it keeps for the next."""

import subprocess
import sys

import click
import pytest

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


@pytest.mark.slow
def test_a_script_may_keep_its_compiled_code(tmp_path):
    program = (
        "import bucy, jax, sys\n"
        "jax.numpy.ones(3).sum()\n"
        "bucy.enable_cache(sys.argv[1])\n"
        "jax.config.update('jax_persistent_cache_min_compile_time_secs', 0)\n"
        "hits = []\n"
        "jax.monitoring.register_event_listener(lambda name, **_: hits.append('hits' in name))\n"
        "model = bucy.Model(lambda t, x, u, p: -x**3, 0.1, noise=0.1, prior=bucy.Gaussian(1, 1))\n"
        "flt = bucy.ExtendedFilter(model, dt=0.5)\n"
        "print(flt.log_likelihood(bucy.Samples([0, 1], [1, 0.5])), any(hits))\n"
    )
    kernels = lambda: {path: path.stat().st_ino for path in tmp_path.glob("cache/kernels/*")}
    first, kept = run(program, tmp_path / "cache").split(), kernels()
    second = run(program, tmp_path / "cache").split()
    assert kept and kernels() == kept
    assert first[0] == second[0] and (first[1], second[1]) == ("False", "True")


def test_a_cache_that_cannot_be_used_warns(tmp_path):
    (tmp_path / "file").touch()
    with pytest.warns(UserWarning, match="not kept"):
        bucy.enable_cache(tmp_path / "file")
    with pytest.raises(bucy.OptionError, match="path of a folder"):
        bucy.enable_cache(True)
