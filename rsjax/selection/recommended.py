"""The policy that is used when none is given."""

from rsjax.selection.halving import SequentialHalving
from rsjax.selection.ocba import UOCBA
from rsjax.selection.policy import SelectionPolicy
from rsjax.selection.task import Task
from rsjax.selection.top_two import TemperedTopTwo

_MANY = 100


def recommended(task: Task, common_random_numbers: bool) -> SelectionPolicy:
    """A choice by the shape of the problem alone.

    Halving samples its survivors alike, which suits common random numbers, and its steps cost the
    same however many alternatives there are.
    """
    if common_random_numbers or task.size > _MANY:
        return SequentialHalving()
    return UOCBA() if task.top > 1 else TemperedTopTwo()
