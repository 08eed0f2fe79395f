"""A problem of every kind, each with a policy (None for its default) and a budget."""

import inspect

import jax
import numpy as np
import numpyro.distributions as dist

import rsjax as rs


def bowl(x):
    return (x**2).sum()


def cost(y):
    return y[0].mean


def service(y):
    return y[1].mean - 1.4


def sales(key, stock, inputs):
    return stock + inputs["demand"].sample(key, (5,)).sum()


def at_rest(key, level):
    return 0.0


def drift(key, state, level):
    state = 0.8 * state + jax.random.normal(key)
    return state, level + state


def kinds():
    normals = dist.Normal(np.arange(10.0), 6.0)
    skewed = dist.LogNormal(0.05 * np.arange(10), 0.5)
    means = np.column_stack([np.arange(10) / 6, 1 + np.arange(10) / 10])
    pairs = dist.MultivariateNormal(means, np.array([[1.0, 0.5], [0.5, 1.0]]))
    errors = {"errors": [-1, 0, 1], "error_probs": [[0.2, 0.6, 0.2]] * 2}
    attributes = rs.MultiAttribute(
        [[1, 3], [2, 2], [3, 3]], support=[1, 2, 3], value=bowl, **errors
    )
    arms = rs.bandits.ARMA(mean=[0.0, 0.5], ar=[[0.9], [0.5]], ma=None, noise_sd=1.0)
    tail = rs.Selection(skewed, rs.utilities.CVaR(0.95), minimize=True, family=rs.Empirical)
    rng = np.random.default_rng(0)
    table = rng.normal(size=500) + rng.normal(np.arange(10)[:, None] / 20, 1, (10, 500))
    demand = {"demand": rs.Fitted(dist.Exponential, rng.exponential(size=50))}
    fitted, long_runs = rs.JaxSimulator(sales, 10, inputs=demand), rs.LongRun(at_rest, drift, 10)
    return {
        "Selection, OCBA": (rs.Selection(normals), rs.selection.OCBA(n0=10), 1000),
        "Selection": (rs.Selection(normals), None, 1000),
        "Selection, Empirical": (tail, None, 5000),
        "Selection, paired": (rs.Selection(rs.Recorded(table, paired=True)), None, 2000),
        "Selection, costs": (rs.Selection(normals, costs=1 + np.arange(10.0)), None, 5000),
        "Selection, fitted inputs": (rs.Selection(fitted, truth=np.arange(10.0)), None, 1000),
        "Selection, long runs": (rs.Selection(long_runs, truth=np.arange(10.0)), None, 20_000),
        "Selection, constrained": (rs.Selection(pairs, cost, subject_to=service), None, 1000),
        "Pareto": (rs.Pareto(pairs, minimize=cost, maximize=service), None, 1000),
        "Feasibility": (rs.Feasibility(normals, threshold=4.5), None, 1000),
        "MultiAttribute": (attributes, None, 10),
        "RestlessBandit": (rs.RestlessBandit(arms), None, 1000),
        "Surface": (rs.Surface(bowl, bounds=[(0.0, 1.0)], noise_sd=0.1), None, 16),
    }


def policies():
    """Every exported policy, on a problem of its kind."""
    cases, found = kinds(), {}
    arguments = {"delta": 1.0, "tolerance": 0.5, "key": 0, "weights": 1 + np.arange(10.0)}
    modules = {
        rs.selection: "Selection",
        rs.pareto: "Pareto",
        rs.feasibility: "Feasibility",
        rs.multiattribute: "MultiAttribute",
        rs.bandits: "RestlessBandit",
        rs.kriging: "Surface",
    }
    optimum = rs.Surface(bowl, bounds=[(0.0, 1.0)], noise_sd=0.1, goal="minimize"), None, 16
    own = {
        "Selection, OCBACO": cases["Selection, constrained"],
        "Selection, SCORE": cases["Selection, constrained"],
        "Selection, PairedTopTwo": cases["Selection, paired"],
        "Surface, ContinuousKnowledgeGradient": optimum,
        "Surface, ExpectedImprovement": optimum,
        "Surface, KnowledgeGradient": optimum,
    }
    for module, kind in modules.items():
        for name in module.__all__:
            policy = getattr(module, name)
            if not inspect.isclass(policy) or not issubclass(policy, rs.Policy):
                continue
            if not inspect.isabstract(policy):
                fields = inspect.signature(policy).parameters.values()
                needed = {x.name: arguments[x.name] for x in fields if x.default is x.empty}
                problem, _, budget = own.get(f"{kind}, {name}", cases[kind])
                found[f"{kind}, {name}"] = problem, policy(**needed), budget
    return found
