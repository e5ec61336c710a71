"""Run the benchmarks, or the parts that are named. The exit status is 1 if a target is missed."""

import argparse
import importlib
import pathlib
import platform
import sys

import jax

PARTS = {
    "best": "versus.best_settings",
    "defaults": "versus.default_settings",
    "models": "versus.other_models",
    "compile": "versus.first_gradient",
    "length": "costs.length",
    "batch": "costs.batch",
    "states": "costs.states",
    "filters": "costs.filters",
    "demo": "costs.demo",
    "browne": "study.browne",
    "runs": "study.runs",
    "stiff": "kinetics.against_cvodes",
    "work-precision": "work_precision.draw",
}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"any of: {', '.join(PARTS)}")
    parser.add_argument(
        "--against",
        type=pathlib.Path,
        metavar="CHECKOUT",
        help="time the reactor at default settings here and in another checkout of bucy",
    )
    options = parser.parse_args()
    if set(options.parts) - set(PARTS):
        parser.error(f"the parts are: {', '.join(PARTS)}")
    if options.against and not (options.against / "src" / "bucy").is_dir():
        parser.error(f"{options.against} has no src/bucy")
    print(
        f"Python {platform.python_version()}, JAX {jax.__version__}, {jax.devices()[0].device_kind}"
    )
    missed = False
    if options.against:
        missed |= report(f"against {options.against}", "checkouts.compare", options.against)
    for part in options.parts or ([] if options.against else PARTS):
        missed |= report(part, PARTS[part])
    return int(missed)


def report(title, path, *arguments):
    """Print the figures of one part, and return whether it missed a target."""
    print(title, flush=True)
    module, function = path.split(".")
    missed = False
    for label, text, met in getattr(importlib.import_module(module), function)(*arguments):
        print(f"  {label:32} {text}{'  MISSED' * (met is False)}", flush=True)
        missed |= met is False
    return missed


if __name__ == "__main__":
    sys.exit(main())
