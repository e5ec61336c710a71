"""Run the benchmarks, or the parts that are named. The exit status is 1 if a target is missed.

A file of this folder offers parts by `PARTS = {"name": function}` at its top level. The function
takes no arguments, and yields a `measure.Figure` for each line of results. After its lines, a part
prints its tables for docs/performance.md.
"""

import argparse
import ast
import collections
import importlib
import os
import pathlib
import platform
import re
import sys

import jax
from measure import ROOT, tables

PAGE = ROOT / "docs" / "performance.md"
TABLE = re.compile(r"^(<!-- parts: (.+) -->\n\n)(?:\|.*\n)+", re.MULTILINE)
"""A table of the page, under a comment that names the parts which measure it."""


def find_parts():
    """The module of each part. Files are read and not imported, since a peer may be missing."""
    modules = {}
    for path in sorted(pathlib.Path(__file__).parent.glob("*.py")):
        for statement in ast.parse(path.read_text(encoding="utf-8")).body:
            match statement:
                case ast.Assign([ast.Name("PARTS")], ast.Dict(keys)):
                    for name in map(ast.literal_eval, keys):
                        if modules.setdefault(name, path.stem) != path.stem:
                            sys.exit(f"{modules[name]}.py and {path.name} both have a part {name}")
    return modules


def main():
    parts = find_parts()
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"any of: {', '.join(parts)}")
    parser.add_argument(
        "--against",
        type=pathlib.Path,
        metavar="CHECKOUT",
        help="time the reactor at default settings here and in another checkout of bucy",
    )
    parser.add_argument(
        "--petab",
        type=pathlib.Path,
        metavar="FOLDER",
        help="where PEtab's test suite and published problems are, for the petab parts",
    )
    parser.add_argument(
        "--write", action="store_true", help="put the tables into docs/performance.md"
    )
    options = parser.parse_args()
    if options.petab:
        # The parts run in new processes, which inherit this.
        os.environ["BUCY_PETAB"] = str(options.petab.resolve())
    if set(options.parts) - set(parts):
        parser.error(f"the parts are: {', '.join(parts)}")
    if options.against and not (options.against / "src" / "bucy").is_dir():
        parser.error(f"{options.against} has no src/bucy")
    print(
        f"Python {platform.python_version()}, JAX {jax.__version__}, {jax.devices()[0].device_kind}"
    )
    results = {}
    if options.against:
        compare = importlib.import_module("checkouts").compare
        results["against"] = report(f"against {options.against}", compare(options.against))
    for part in options.parts or ([] if options.against else parts):
        results[part] = report(part, importlib.import_module(parts[part]).PARTS[part]())
        if options.write:
            PAGE.write_text(with_tables(PAGE.read_text("utf-8"), results), "utf-8")
    verdicts = [figure.met for figures in results.values() for figure in figures]
    return int(any(met is not None and not met for met in verdicts))


def report(title, figures):
    """Print the figures of one part, and return them."""
    print(title, flush=True)
    done = []
    for figure in figures:
        print(f"  {figure.label:32} {figure.text}{'  MISSED' * (figure.met is False)}", flush=True)
        done.append(figure)
    for table in tables(done):
        print(f"\n{table}\n", flush=True)
    return done


def with_tables(page, results):
    """The page, with each table replaced whose parts have all been run."""
    seen = collections.Counter()

    def replaced(match):
        parts = match[2].split()
        if not results.keys() >= set(parts):
            return match[0]
        own = list(tables(figure for part in parts for figure in results[part]))
        seen[match[2]] += 1
        return f"{match[1]}{own[seen[match[2]] - 1]}\n"

    return TABLE.sub(replaced, page)


if __name__ == "__main__":
    sys.exit(main())
