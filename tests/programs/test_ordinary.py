"""Programs as newcomers write them: in float32, and under JAX's default flags."""

import jax
import jax.export
import jax.numpy as jnp
import numpy as np
import pandas
import pytest
from support import close, new_process, rosenbrock

import jqn

pytestmark = pytest.mark.usefixtures("as_users_do")


def bowl(x, c):
    return jnp.sum((x - c) ** 2)


@pytest.mark.long
def test_unused_inputs_abort_nothing():
    printed = new_process("""
        def bowl(x, c):
            return jnp.sum((x - c) ** 2)

        def step(x, _):
            return jqn.minimize(lambda z: bowl(z, x) + bowl(z, 0), 0.0).x, None

        table = {"y": jnp.arange(5.0), "spare": jnp.ones(5)}
        print(jqn.minimize(lambda x, unused: (x - 1) ** 2, 0.0, jnp.ones(3)).x)
        print(jqn.minimize(lambda x, t: bowl(t["y"], x), 0.0, table).x)
        print(jqn.minimize_batch(lambda x, t: bowl(t["y"], x), jnp.zeros(3), table).x[2])
        print(jqn.minimize(lambda x, v: (x - 3) ** 2 + jnp.sum(v[:0]), 0.0, jnp.ones(3)).x)
        print(jax.grad(lambda x: jax.lax.scan(step, x, length=3)[0])(1.0))
    """)
    close(np.array(printed.split(), float), [1, 2, 2, 3, 1 / 8], 1e-5)


@pytest.mark.parametrize("native", ["1", pytest.param("0", marks=pytest.mark.long)])
@pytest.mark.long
def test_factorisations_never_wait_for_each_other(native):
    code = """
        t = np.linspace(0, 5, 20)
        mesh = jax.sharding.Mesh(jax.devices(), "starts")
        starts = np.random.default_rng(0).uniform(-0.5, 0.5, (256, 2))

        def loss(p, y):
            K = jnp.exp(p[0] - (t[:, None] - t) ** 2 * jnp.exp(p[1])) + 0.1 * jnp.eye(20)
            L = jnp.linalg.cholesky(K)
            return y @ jax.scipy.linalg.cho_solve((L, True), y) / 2 + jnp.log(jnp.diag(L)).sum()

        def mean(y, **options):
            return jqn.minimize_batch(loss, starts, y, **options).x[:, 0].mean()

        def stacked(p):
            K = jnp.eye(20) * (2 + jnp.sin(p + np.arange(200.0) / 1e3))[:, None, None]
            return jnp.mean(jnp.linalg.cholesky(K) + jnp.linalg.inv(1 / (K + 1) + jnp.eye(20)))

        y = np.sin(t)
        for _ in range(5):
            print(mean(y, mesh=mesh), mean(y))
        slope = jax.jit(jax.grad(lambda a: mean(a * y, mesh=mesh)))(1.0)
        assert np.isclose(slope, (mean(1.001 * y) - mean(0.999 * y)) / 0.002, rtol=1e-3)
        assert jqn.minimize_batch(stacked, np.zeros(4)).success.all()
    """
    settings = {"JAX_ENABLE_X64": "1", "JAX_NUM_CPU_DEVICES": "2", "JQN_NATIVE": native}
    means = np.array(new_process(code, **settings).split(), float)
    close(means, np.full(10, means[0]), 1e-6)


FRAME = pandas.DataFrame({"y": np.arange(5.0), "w": np.ones(5, int), "name": list("abcde")})


@pytest.mark.parametrize(
    ("fun", "args"),
    [
        (bowl, FRAME["y"]),
        (bowl, [0, 1.0, np.float64(2), np.array(3), 4]),
        (bowl, FRAME[["y"]]),
        (lambda x, t: bowl(t["y"] * t.w, x) / len(t), FRAME),
        (lambda x, t: bowl(t[["y", "w"]] @ jnp.array([1, 0]), x), FRAME),
        (lambda x, y: bowl(y.to_numpy(), x), FRAME["y"]),
    ],
    ids=["series", "list", "frame as matrix", "frame by name", "some columns", "pandas' methods"],
)
def test_tables_and_lists_in_args(fun, args):
    close(jqn.minimize(fun, 0.0, args).x, 2, 1e-5)


def test_a_series_for_a_batch():
    close(jqn.minimize_batch(bowl, FRAME["w"], FRAME["y"], args_axes=np.int64(0)).x, range(5), 1e-5)


def test_bounds_with_two_readings_are_refused():
    with pytest.raises(ValueError, match=r"two readings.*jqn\.Bounds\(lower, upper\)"):
        jqn.minimize(bowl, [0, 0], 9.0, bounds=(np.array([0, 1]), np.array([2, 3])))
    assert jqn.minimize(bowl, [0, 0], 9.0, bounds=[(0, 1), (2, 3)]).x.tolist() == [1, 3]


def line(t, a, b):
    return a + b * t


@pytest.mark.long
def test_strict_settings():
    t = np.arange(5.0)
    with jax.numpy_rank_promotion("raise"), jax.debug_nans(True):
        close(jax.grad(lambda c: jqn.minimize(bowl, jnp.zeros(2), c).x[0])(1.0), 1, 1e-5)
        run = jqn.minimize(bowl, jnp.zeros(2), 1.0, history=30)
        assert len(str(run.history).splitlines()) == run.nit + 2
        close(jqn.curve_fit(line, t, 1 + 2 * t).x, [1, 2], 1e-4)
        rows = np.array([1 + 2 * t, 1 + 3 * t])
        fits = jqn.curve_fit(line, t, rows, bounds=(0, 9), likelihood="poisson", batched=True)
        close(fits.x, [[1, 2], [1, 3]], 1e-3)
        below = jqn.Constraint(lambda x, c: x, upper=0.5)
        close(jax.grad(lambda c: jqn.minimize(bowl, 0.0, c, constraints=below).fun)(1.0), 1, 1e-5)
        close(jqn.covariance(bowl, jnp.ones(2), 1.0), np.eye(2) / 2, 1e-5)
        assert jqn.classify(bowl, jnp.ones(2), 1.0).kind == "minimum"


@pytest.mark.parametrize(
    "solve",
    [
        lambda data: jqn.minimize(bowl, 0.0, data).x,
        pytest.param(
            lambda data: jqn.minimize_batch(bowl, 0 * data, data, args_axes=0).x.mean(),
            marks=pytest.mark.long,
        ),
        lambda data: jqn.curve_fit(lambda t, c: c + 0 * t, data, data).x[0],
    ],
    ids=["data", "starts", "fit"],
)
@pytest.mark.long
def test_export_with_a_symbolic_length(solve):
    shape = jax.ShapeDtypeStruct(jax.export.symbolic_shape("m"), np.float32)
    exported = jax.export.export(jax.jit(solve))(shape)
    assert "xla_cpu_small_call" not in exported.mlir_module()
    for length in (3, 8):
        close(exported.call(np.arange(length, dtype=np.float32)), (length - 1) / 2, 1e-5)


@pytest.mark.long
def test_without_jit():
    with jax.disable_jit():
        close(jax.grad(lambda c: jqn.minimize(bowl, 0.0, c).x)(1.0), 1, 1e-5)
        close(jqn.curve_fit(line, [0, 1, 2], [[1, 3, 5]] * 2, batched=True).x, [[1, 2]] * 2, 1e-4)
        close(jqn.covariance(bowl, 1.0, 1.0), 0.5, 1e-5)
        optimizer, x = jqn.as_optax(), jnp.zeros(())
        value, grad = jax.value_and_grad(bowl)(x, 1.0)
        state = optimizer.init(x)
        move, _ = optimizer.update(grad, state, x, value=value, grad=grad, value_fn=bowl, c=1.0)
        close(move, 1, 1e-5)


def test_a_mutable_array_is_refused():
    centre = jax.new_ref(jnp.ones(2))
    with pytest.raises(TypeError, match="Pass its value"):
        jqn.minimize(lambda x: bowl(x, centre[...]), 0.0)


@pytest.mark.long
def test_the_other_entry_points():
    close(
        jqn.multistart(bowl, 8, 2.0, key=jax.random.key(0), bounds=[(0, 5)]).minima.x, [[2]], 1e-5
    )
    close(jqn.compat.minimize(bowl, jnp.zeros(2), (2.0,), method="BFGS").x, 2, 1e-5)
    optimizer, x = jqn.as_optax(), jnp.zeros(2)
    state = optimizer.init(x)
    for _ in range(5):
        value, grad = jax.value_and_grad(bowl)(x, 2.0)
        move, state = optimizer.update(grad, state, x, value=value, grad=grad, value_fn=bowl, c=2.0)
        x += move
    close(x, 2, 1e-5)


@pytest.mark.parametrize("method", ["bfgs", "ssbfgs"])
def test_optimised_machine_code_keeps_hess_inv_exactly_symmetric(method):
    starts = np.random.default_rng(0).uniform(-2, 2, (20, 9))
    H = jqn.minimize_batch(rosenbrock, starts, method=method).hess_inv
    np.testing.assert_array_equal(H, H.mT)
