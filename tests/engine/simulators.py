"""Simulators at the top level of a module, where worker processes can import them."""

import os
import time

import rsjax as rs

MEANS = {"low": 0.0, "middle": 1.0, "high": 2.0}


def normal(rng, mean):
    return rng.normal(mean, 2.0)


def slow(rng, mean):
    time.sleep(0.02)
    return normal(rng, mean)


def dies_on_high(rng, mean):
    return os._exit(1) if mean == 2 else normal(rng, mean)


def problem(simulator=normal, **options):
    return rs.Selection(rs.PythonSimulator(simulator, MEANS), **options)


def run(simulator=normal, budget=60, **options):
    return rs.run(
        problem(simulator), rs.selection.OCBA(n0=3), budget=budget, key=0, trace=True, **options
    )
