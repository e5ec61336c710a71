"""Run the benchmarks, or the parts that are named. The exit status is 1 if a target is missed."""

import argparse
import importlib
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
}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"any of: {', '.join(PARTS)}")
    chosen = parser.parse_args().parts or list(PARTS)
    if set(chosen) - set(PARTS):
        parser.error(f"the parts are: {', '.join(PARTS)}")
    print(
        f"Python {platform.python_version()}, JAX {jax.__version__}, {jax.devices()[0].device_kind}"
    )
    missed = False
    for part in chosen:
        print(part, flush=True)
        module, function = PARTS[part].split(".")
        for label, text, met in getattr(importlib.import_module(module), function)():
            print(f"  {label:32} {text}{'  MISSED' * (met is False)}", flush=True)
            missed |= met is False
    return int(missed)


if __name__ == "__main__":
    sys.exit(main())
