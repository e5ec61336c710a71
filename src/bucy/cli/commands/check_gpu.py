"""`bucy check-gpu`."""

import click
import jax

from ...catalog.devices.agreement import CASES, TOLERANCES, differences
from ...catalog.devices.plain_scan import WORKLOADS, timings
from ...common.memory import Device
from ...errors import OptionError
from ..report import note, print_table

_RESULTS = ("simulation", "likelihood", "mean", "std", "gradient", "smoother")


@click.command("check-gpu")
@click.option("--device", default="gpu:0", show_default=True, help="A platform and an index.")
@click.option(
    "--model",
    "models",
    type=click.Choice(list(CASES)),
    multiple=True,
    help="Check only this model. It may be repeated.",
)
@click.option(
    "--samples",
    type=click.IntRange(0, 100_000),
    default=500,
    show_default=True,
    help="The length of the benchmark's records. Zero leaves the benchmark out.",
)
def command(device: str, models: tuple[str, ...], samples: int) -> None:
    """Check a GPU's results against the CPU's, and time it.

    The catalog's models are simulated, filtered, differentiated and smoothed on both, in float64
    and in float32. The exit status is 1 if a result differs.
    """
    chosen, rows, differing = _device_named(device), [], []
    for name in models or CASES:
        for precision, tolerance in TOLERANCES.items():
            note(f"Checking {name} in {precision}.")
            found = differences(CASES[name], chosen, precision)
            agrees = all(difference <= tolerance for difference in found.values())
            cells = (f"{found[result]:.0e}" if result in found else "" for result in _RESULTS)
            rows.append((name, precision, *cells, "agrees" if agrees else "DIFFERS"))
            differing += [] if agrees else [f"{name} in {precision}"]
    allowed = " and ".join(f"{value:.0e} in {name}" for name, value in TOLERANCES.items())
    click.echo(f"{device} ({chosen.device_kind}) against the CPU, with JAX {jax.__version__}.")
    click.echo(f"Each figure is a relative difference. The most allowed is {allowed}.\n")
    print_table(("model", "precision", *_RESULTS, "verdict"), rows)
    if samples:
        differing += _benchmark(chosen, samples)
    if differing:
        raise click.ClickException(f"The results differ for {', '.join(differing)}.")


def _benchmark(device: Device, samples: int) -> list[str]:
    """Print the times, and return the workloads in which bucy and the plain scan differ."""
    note("Timing the reactor.")
    found = list(timings(device, samples))
    click.echo(f"\nThe reactor on that device: {samples:,} samples, Heun steps, float64.\n")
    rows = [
        (
            f"{name}: {WORKLOADS[name][0]}",
            *(f"{x:.2f}" for x in (1e3 * ours, 1e3 * plain, ours / plain)),
        )
        for name, ours, plain, _ in found
    ]
    print_table(("work", "bucy, ms", "a plain scan, ms", "ratio"), rows)
    return [name for name, *_, difference in found if not difference <= TOLERANCES["float64"]]


def _device_named(name: str) -> Device:
    platform, _, index = name.partition(":")
    try:
        return jax.devices(platform)[int(index or 0)]
    except (RuntimeError, ValueError, IndexError):
        have = ", ".join(f"{device.platform}:{i}" for i, device in enumerate(jax.devices()))
        raise OptionError(
            f"JAX has no device {name!r}. It has {have}. For an NVIDIA GPU, install JAX's CUDA "
            'support: pip install "jax[cuda13]".'
        ) from None
