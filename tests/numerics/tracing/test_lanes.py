"""`map_lanes` must mean exactly what `jax.vmap` means."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from jax import lax

from rsjax.numerics.tracing.control import either, in_strides, when
from rsjax.numerics.tracing.lanes import Target, indexing, interpreter, kernels, map_lanes, rules


def table(i, rows):
    return jnp.sin(jnp.arange(rows * 3.0).reshape(rows, 3) + i)


def ragged_loop(i):
    return jax.lax.while_loop(lambda c: c[0] < i, lambda c: (c[0] + 1, c[1] * 2), (0, jnp.ones(2)))


def ragged_log(i):
    def step(carry):
        n, log, total, empty = carry
        log = log.at[7 * n].set(table(n, 1)[0])
        return n + 1, log, when(n % 2 == i % 2, lambda x: x + log.max(), total), empty

    return lax.while_loop(lambda c: c[0] < i, step, (0, table(i, 40), 0.0, table(i, 0)))


def scan_that_batches_late(i):
    def step(carry, x):
        return (carry[1] + x, carry[2], carry[2] + i), carry[0]

    return jax.lax.scan(step, (0.0, 0.0, 0.0), jnp.arange(4.0), reverse=True)


def branches(i):
    shared = jax.lax.cond(
        jnp.ones(()) > 0, lambda: (1.0, table(i, 2)), lambda: (i * 1.0, table(0, 2))
    )
    return shared, jax.lax.switch(i % 3, [jnp.sin, jnp.cos, jnp.abs], table(i, 2))


FUNCTIONS = {
    "shapes": lambda i: jnp.concatenate([table(i, 4).T[::2, 1:].reshape(-1), jnp.ones(2)])[::-1],
    "reductions": lambda i: (table(i, 4).sum(0), table(i, 4).argmax(1), jnp.any(table(i, 4) > 0.9)),
    "broadcasts": lambda i: jnp.where(table(0, 4) > 0, i, table(i, 1)),
    "read": lambda i: (
        table(i, 4)[i - 2],
        table(0, 4)[i],
        table(i, 4)[i % 4, 1],
        table(i, 4)[:, i],
    ),
    "shared index": lambda i: (
        table(i, 60).at[jnp.arange(3).sum()].set(table(i, 4)[jnp.ones((), int)])
    ),
    "write small": lambda i: table(0, 4).at[i - 2].set(table(i, 1)[0]),
    "write large": lambda i: table(i, 60).at[13 * i - 2].set(7.0),
    "write other": lambda i: (table(i, 4).at[i].add(1.0), table(i, 4).at[i].set(0.0, mode="clip")),
    "no rule": lambda i: (jnp.sort(table(i, 4) @ table(1, 3), 0), jax.nn.softplus(table(i, 2))),
    "keys": lambda i: jax.random.normal(jax.random.split(jax.random.key(i), 3)[i % 3], (2,)),
    "when": lambda i: when(i > 2, lambda x: x + i, jnp.zeros(3)),
    "when, again": lambda i: when(i > 2, lambda x: x + 2, 0 * i, again=lambda x: x < i),
    "ragged loop": ragged_loop,
    "ragged log": ragged_log,
    "strides": lambda i: in_strides(lambda x: x < 9 * i, lambda x: x + 2, 0 * i, 4),
    "either": lambda i: [
        either(c, lambda: 2 * i, lambda: i + 9) for c in (i > 3, jnp.ones(()) > 0)
    ],
    "own derivative": lambda i: jnp.logaddexp(table(i, 2), 0.5),
    "shared slope": lambda i: jax.grad(lambda x: jnp.sin(x) + x * i + jnp.cos(x))(1.0),
    "shared operands": lambda i: (
        lax.clamp(0, i, 3),
        lax.select(i > 2, 1, 2),
        (i << 2) ^ 5,
        2.0**i,
    ),
    "scan": scan_that_batches_late,
    "branches": branches,
}


def test_loops_keep_their_replications_on_the_last_axis():
    traced = jax.make_jaxpr(lambda inputs: map_lanes(ragged_loop, inputs))(jnp.arange(8))
    (loop,) = (equation for equation in traced.eqns if equation.primitive.name == "while")
    assert loop.outvars[-1].aval.shape == (2, 8)


def test_no_batched_array_keeps_an_axis_of_length_one():
    def padded(i):
        first = table(i, 4)[:, None, :1]
        return lax.while_loop(lambda x: x.sum() < i, lambda x: x + 1, first)

    traced = jax.make_jaxpr(lambda inputs: map_lanes(padded, inputs))(jnp.arange(8))
    (loop,) = (equation for equation in traced.eqns if equation.primitive.name == "while")
    assert loop.outvars[-1].aval.shape == (4, 8)
    assert traced.out_avals[0].shape == (8, 4, 1, 1)


FORMS = [{"target": target} for target in Target]
FORMS += [{"target": Target.ACCELERATOR, "by_rows": True}]


@pytest.mark.parametrize("function", FUNCTIONS.values(), ids=FUNCTIONS)
def test_agrees_with_vmap(function):
    inputs = jnp.arange(8)
    each = jax.jit(lambda inputs: [map_lanes(function, inputs, **form) for form in FORMS])(inputs)
    expected = jax.jit(jax.vmap(function))(inputs)
    for found in each:
        jax.tree.map(
            lambda a, b: np.testing.assert_allclose(a, b, atol=1e-6, strict=True), found, expected
        )


@pytest.mark.parametrize("size", [2, 16, 17, 97, 208, 1021])
def test_folds_reach_every_entry(size):
    rows = np.random.default_rng(size).integers(-99, 99, (3, size)).astype(np.int32)

    def reduced(lane):
        row = jnp.asarray(rows)[lane]
        return jnp.stack([row.sum(), row.max(), row.min()]), jnp.cumsum(row)

    found, running = jax.jit(lambda lanes: map_lanes(reduced, lanes, Target.CPU))(jnp.arange(3))
    np.testing.assert_array_equal(found.T, [rows.sum(1), rows.max(1), rows.min(1)])
    np.testing.assert_array_equal(running, rows.cumsum(1))


def test_compaction_gives_the_same_results_for_fewer_turns():
    lengths = np.random.default_rng(0).gamma(3, 100, 500).astype(np.int32)
    turns = []

    def counted(x):
        turns.append(x.size)
        return x

    def ragged(lane):
        def step(carry):
            seen = jax.pure_callback(counted, carry[0], carry[0], vmap_method="expand_dims")
            return seen + 1, jax.random.fold_in(carry[1], lane)

        length = jnp.asarray(lengths)[lane]
        last = lax.while_loop(lambda c: c[0] < length, step, (0 * lane, jax.random.key(0)))
        return last[0], jax.random.key_data(last[1])

    def run(group):
        turns.clear()
        found = jax.jit(lambda lanes: map_lanes(ragged, lanes, group=group))(jnp.arange(500))
        return jax.device_get(found), sum(turns) / lengths.sum()

    (whole, waste), (packed, less) = run(None), run(32)
    np.testing.assert_array_equal(packed[0], lengths)
    np.testing.assert_array_equal(packed[1], whole[1])
    assert less < 1.3 < 2.5 < waste


def test_compaction_keeps_tables_whole():
    found = jax.jit(lambda lanes: map_lanes(ragged_log, lanes, group=2))(jnp.arange(8))
    for own, expected in zip(found, jax.jit(jax.vmap(ragged_log))(jnp.arange(8)), strict=True):
        np.testing.assert_allclose(own, expected, atol=1e-5, strict=True)


def test_a_lane_that_has_ended_keeps_no_inner_loop_going():
    def stuck(lane):
        def step(carry):
            # Only the turn after a lane's last would need the inner loop.
            return carry[0] + 1, when(carry[0] == lane, noted, carry[1])

        return lax.while_loop(lambda c: c[0] < lane, step, (0, lane))

    def noted(x):
        return jax.pure_callback(lambda x: calls.append(x) or x, x, x, vmap_method="expand_dims")

    calls = []
    steps, _ = jax.jit(lambda lanes: map_lanes(stuck, lanes))(jnp.arange(8))
    assert steps.tolist() == list(range(8)) and not calls


def test_a_callback_sees_every_lane():
    seen = []
    map_lanes(lambda i: jax.debug.callback(seen.append, i), jnp.arange(3))
    assert sorted(map(int, seen)) == [0, 1, 2]


@pytest.mark.parametrize("reverse", [False, True])
@pytest.mark.parametrize("running", [lax.cumsum, lax.cummax, lax.cummin])
def test_running_totals_in_blocks_are_the_plain_ones(running, reverse):
    rows = jnp.asarray(np.random.default_rng(0).integers(-99, 99, (3, 2, 48)))

    def totals(lane):
        return running(rows[lane], axis=1, reverse=reverse)

    found = jax.jit(lambda lanes: map_lanes(totals, lanes, Target.CPU))(jnp.arange(3))
    np.testing.assert_array_equal(found, running(rows, axis=2, reverse=reverse))


def test_an_error_in_a_rule_is_reported(monkeypatch):
    monkeypatch.setattr(rules, "_by_rule", lambda *_: {}["renamed"])
    monkeypatch.setattr(interpreter, "_warned", False)
    with pytest.warns(RuntimeWarning, match="KeyError.*renamed"):
        found = map_lanes(jnp.sin, jnp.arange(3.0))
    np.testing.assert_allclose(found, np.sin(np.arange(3.0)), rtol=1e-6)


def primitives(jaxpr):
    own = {equation.primitive.name for equation in jaxpr.eqns}
    return own.union(*map(primitives, jax.extend.core.subjaxprs(jaxpr)))


def rows_of(x, y, i):
    written = [x.at[i].set(y[0], mode=mode) for mode in (None, "drop", "clip")]
    raw = lax.dynamic_slice_in_dim(x, i, 1, allow_negative_indices=False)
    return x[i], raw, x.at[i].set(y[0], wrap_negative_indices=False), written


def many_rows_of(x, y, i):
    x, y = x + 0, y + 0  # Booleans cannot be summed.
    several = jnp.stack([i, i // 2, jnp.zeros_like(i)])
    square, some = jnp.stack([several, several[::-1]]), y[np.arange(3) % len(y)]
    read = [x[several], x[square], x[several[:1]], x[..., several], jnp.take(x, several, axis=0)]
    at, unwrapped = x.at[several], {"wrap_negative_indices": False}
    written = [at.set(y[0]), at.max(some), at.min(some, **unwrapped), at.add(some, mode="clip")]
    return read, written, at.add(some), x.at[i].add(y[0]), x.at[square].max(y[0])


def layout(x, y, i):
    bits = x.astype(jnp.float32)
    narrow = lax.bitcast_convert_type(bits, jnp.uint8)
    return (
        [lax.bitcast_convert_type(b, jnp.int32) for b in (bits, narrow)],
        (narrow, x.T, x.reshape(-1), x[::-1], x[::2], x[1:], x[None].squeeze(0), jnp.copy(x)),
        (jnp.concatenate([x, y], -1), jnp.stack([x, y], -1), jnp.unstack(x[:3]), jnp.split(x, [1])),
        (jnp.pad(x, 1), jnp.pad(x, (0, 1), constant_values=y.ravel()[0]), x[:1, None], x[:0]),
        lax.pad(x, jnp.ones((), x.dtype), [(1, -1, 1)] * x.ndim),
        (x.argmax(0), x.argmin(-1), x.max(0), x.min(), x.sum(-1), x.any(0), x.all(-1)),
        [
            f(bits, 0, reverse=r)
            for f in (lax.cumsum, lax.cummax, lax.cummin)
            for r in (False, True)
        ],
        (jnp.where(i > 0, x, y), jnp.broadcast_to(x, (2, *x.shape))),
    )


def arithmetic(x, y, i):
    a, b, m, n = (v.astype(t) for t in (jnp.float32, jnp.int32) for v in (x, y))
    # Seeing a bool behind a float, XLA rewrites vmap's 0 / 0 as 0.
    a = lax.optimization_barrier(a)
    unary = (
        "abs ceil cos digamma erf erf_inv erfc exp exp2 expm1 floor is_finite lgamma log log1p "
        "logistic neg round rsqrt sign sin sqrt square stop_gradient tanh"
    )
    binary = "add atan2 div eq ge gt le lt max min mul ne pow rem sub"
    bitwise = "bitwise_and bitwise_or bitwise_xor shift_left shift_right_arithmetic"
    scalar = i.astype(jnp.float32)
    return (
        [getattr(lax, name)(a / 8) for name in unary.split()],
        [getattr(lax, name)(a, other) for name in binary.split() for other in (b, scalar)],
        [getattr(lax, name)(m, n) for name in bitwise.split()],
        (~m, lax.shift_right_logical(m, n), a**3, lax.clamp(-scalar, a, b)),
        (lax.polygamma(jnp.ones_like(a), jnp.abs(a) + 1), jax.grad(lambda v: (v * v).sum())(a)),
    )


def control(x, y, i):
    def swap(carry):
        return carry[0] + 1, carry[2], lax.optimization_barrier(carry[1])

    turns = i.astype(jnp.int32)
    chosen = lax.switch(turns, [lambda: x, lambda: y, lambda: x[::-1]])
    return chosen, lax.while_loop(lambda carry: carry[0] < turns % 4, swap, (0, x, y))


GROUPS = {rows_of: 25, many_rows_of: 12, layout: 4, arithmetic: 2, control: 6}


def test_the_properties_reach_every_rule():
    x = jnp.ones((3, 2))
    reached = set().union(*(primitives(jax.make_jaxpr(f)(x, x, 1).jaxpr) for f in GROUPS))
    named = {*rules._ELEMENTWISE, *rules._AXIS_BLIND, *kernels.RUNNING, *kernels.REDUCTIONS}
    if jax.__version_info__ < (0, 10, 2):  # These are not yet operations of their own.
        named -= {"stack", "unstack"}
    assert named | {"dynamic_slice", "gather", "pad", *indexing.SCATTERS} <= reached


@pytest.mark.parametrize("function", GROUPS)
@pytest.mark.usefixtures("x64")
def test_every_rule_agrees_with_vmap(function):
    @settings(max_examples=GROUPS[function], derandomize=True, deadline=None)
    @given(st.integers(0, 2**32))
    def check(seed):
        rng = np.random.default_rng(seed)
        count, rows = rng.choice([1, 5, 300]), rng.choice([1, 3, 40, 100])
        shape = (count, rows, *rng.integers(1, 4, rng.integers(3)))
        dtype = rng.choice(["bool", "int8", "uint32", "float32", "float64"])
        kind = np.iinfo(rng.choice(["int8", "uint8", "int32", "int32", "uint32", "int64"]))
        edges = [0, 1, -1, rows - 1, rows, -rows, -rows - 1, -2 * rows, 2 * rows]
        indices = rng.choice([i for i in edges if kind.min <= i <= kind.max], count)
        tables = [*rng.integers(-9, 9, (2, *shape)).astype(dtype), indices.astype(kind.dtype)]
        batched, form = rng.random(3) < 0.7, FORMS[rng.integers(len(FORMS))]

        def one(lane):
            pairs = zip(tables, batched, strict=True)
            return function(*(jnp.asarray(t)[lane if own else 0] for t, own in pairs))

        both = jax.jit(lambda inputs: (map_lanes(one, inputs, **form), jax.vmap(one)(inputs)))
        jax.tree.map(
            lambda a, b: np.testing.assert_allclose(a, b, rtol=1e-5, atol=1e-6, strict=True),
            *both(jnp.arange(count)),
        )

    check()
