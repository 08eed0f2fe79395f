"""What procedures may rely on in a model, and that they ask nothing else of it."""

import ast
from pathlib import Path

import numpy as np
import numpyro.distributions as dist
import pytest

import rsjax as rs
from rsjax.inference.reliance import Pivot, pivot

PACKAGE = Path(rs.__file__).parent
IDENTITY = {"is_normal_mean", "is_sample_mean", "mean_family", "assumes_family", "assumes"}


def classes_under(base):
    return {base.__name__}.union(*map(classes_under, base.__subclasses__()))


def questions_of_identity(source):
    models = classes_under(rs.Model) - {"Model"}
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Attribute) and node.attr in IDENTITY:
            yield node.attr
        is_test = isinstance(node, ast.Compare) or (
            isinstance(node, ast.Call) and ast.unparse(node.func) in ("isinstance", "issubclass")
        )
        for part in ast.walk(node) if is_test else ():
            if isinstance(part, ast.Name) and part.id in models:
                yield part.id
            if isinstance(part, ast.Attribute) and ast.unparse(part).endswith("task.distribution"):
                yield part.attr


def test_no_code_outside_inference_asks_which_model_it_has():
    example = "isinstance(m, Empirical) or task.is_normal_mean or task.distribution is None"
    assert len(list(questions_of_identity(example))) == 3
    found = {
        str(path.relative_to(PACKAGE)): asked
        for path in PACKAGE.rglob("*.py")
        if PACKAGE / "inference" not in path.parents
        and (asked := list(questions_of_identity(path.read_text(encoding="utf-8"))))
    }
    assert not found


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ({}, Pivot.STUDENT),
        ({"known": {"scale": 1.0}}, Pivot.NORMAL),
        ({"prior": dist.Normal(0.0, 1.0), "known": {"scale": 1.0}}, Pivot.NONE),
        ({"family": dist.Poisson}, Pivot.NONE),
        ({"family": rs.Empirical}, Pivot.NONE),
        (
            {"family": dist.Normal, "utility": lambda y: y.mean - np.float32(2) * y.scale},
            Pivot.NONE,
        ),
    ],
)
def test_only_a_normal_mean_without_a_prior_has_a_pivot(options, expected):
    assert pivot(rs.Selection(rs.External(3), **options).task) is expected
