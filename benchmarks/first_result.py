"""The seconds from `import rsjax` to a printed result, in a new process with no cache."""

import os
import subprocess
import sys
import time
import warnings

UTILITIES = ["Mean", "MeanVariance", "Quantile", "CVaR", "Exponential", "Prospect"]
MODELS = ["Normal", "LogNormal", "Bernoulli", "Poisson", "Exponential", "Gamma", "Empirical"]


def first_result(model, utility, driver):
    import numpy as np
    import numpyro.distributions as dist

    start = time.perf_counter()
    import rsjax as rs

    levels = np.linspace(1.0, 1.5, 6)
    parameters = {
        "Normal": (levels, 1.0),
        "LogNormal": (levels, 0.5),
        "Bernoulli": (levels / 2,),
        "Gamma": (2 * levels, 1.0),
    }
    arguments = {"Mean": (), "Quantile": (0.95,), "CVaR": (0.95,), "Prospect": (0.8, 0.9)}
    kind, family = ("LogNormal", rs.Empirical) if model == "Empirical" else (model, None)
    warnings.simplefilter("ignore", rs.ReliabilityWarning)
    outputs = getattr(dist, kind)(*parameters.get(kind, (levels,)))
    goal = getattr(rs.utilities, utility)(*arguments.get(utility, (0.5,)))
    problem = rs.Selection(outputs, goal, family=family)
    if driver == "run":
        str(rs.run(problem, budget=1000, key=0))
    else:
        str(rs.replicate(problem, budget=100, replications=256, key=0))
    return time.perf_counter() - start


def apart(script, *arguments):
    """The number that a script prints, in a new process with no compilation cache."""
    environment = {name: x for name, x in os.environ.items() if "COMPILATION_CACHE" not in name}
    command = [sys.executable, script, *arguments]
    done = subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True, env=environment)
    return float(done.stdout)


def main():
    print(f"| model | {' | '.join(UTILITIES)} | `replicate`, Mean | `replicate`, CVaR |")
    print("| --- " * (len(UTILITIES) + 3) + "|")
    for model in MODELS:
        row = [apart(__file__, model, utility, "run") for utility in UTILITIES]
        row += [apart(__file__, model, utility, "replicate") for utility in ("Mean", "CVaR")]
        print(f"| {model} | {' | '.join(f'{x:.1f}' for x in row)} |", flush=True)


if __name__ == "__main__":
    print(first_result(*sys.argv[1:])) if sys.argv[1:] else main()
