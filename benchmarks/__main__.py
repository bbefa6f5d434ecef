"""`python -m benchmarks [NAME...]`: run each module here that defines `run()`."""

import argparse
import importlib
import pkgutil
import sys
from collections.abc import Callable, Iterable
from pathlib import Path

from benchmarks.report import Result, hardware
from netmodel.errors import SluiceError, unknown

Benchmark = Callable[[], Iterable[Result]]


def _modules() -> list[str]:
    found = pkgutil.iter_modules([str(Path(__file__).parent)])
    return [module.name for module in found if not module.name.startswith("_")]


def _load(names: list[str]) -> dict[str, Benchmark]:
    modules = {name: importlib.import_module(f"benchmarks.{name}") for name in names}
    return {name: module.run for name, module in modules.items() if hasattr(module, "run")}


def main() -> int:
    """Print every result. The status is 1 if a target is missed or a benchmark cannot run."""
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=main.__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help="default: all")
    names, modules = parser.parse_args().names, _modules()
    chosen = _load([name for name in names or modules if name in modules])
    for name in names:
        if name not in chosen:
            parser.error(unknown("benchmark", name, list(_load(modules))))

    print(f"Hardware: {hardware()}")
    passed = True
    for name, run in chosen.items():
        print(f"\n{name}", flush=True)
        try:
            for result in run():
                print(f"  {result}", flush=True)
                passed &= result.met
        except SluiceError as error:
            print(f"  could not run: {error}")
            passed = False
    return 0 if passed else 1


if __name__ == "__main__":
    sys.exit(main())
