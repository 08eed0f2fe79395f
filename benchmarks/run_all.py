"""Run the benchmarks one after another, each in its own process."""

import argparse
import subprocess
import sys
from pathlib import Path


def main():
    here = Path(__file__)
    scripts = {path.stem: path for path in sorted(here.parent.glob("*.py")) if path != here}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help=f"any of {', '.join(scripts)}; by default all")
    parser.add_argument("--output", type=Path, help="folder for each one's Markdown")
    arguments = parser.parse_args()
    for name in arguments.names or scripts:
        print(f"## {name}\n", flush=True)
        done = subprocess.run(
            [sys.executable, scripts[name]], check=True, stdout=subprocess.PIPE, text=True
        )
        print(done.stdout, flush=True)
        if arguments.output:
            (arguments.output / f"benchmark_{name}.md").write_text(done.stdout, encoding="utf-8")


if __name__ == "__main__":
    main()
