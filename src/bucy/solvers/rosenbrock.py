"""A linearly implicit solver for stiff equations."""

from collections.abc import Callable
from typing import ClassVar

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float, PyTree, ScalarLike

from ..common.types import Scalar, Vector
from ..engine.tracing.linear_solve import factorized
from ..errors import LimitError

MOST_UNKNOWNS = 2500
"""The Jacobian is traced as a dense matrix."""


def _strictly_lower(*rows: list[float]) -> Float[np.ndarray, "stages stages"]:
    return np.array([row + [0.0] * (len(rows) + 1 - len(row)) for row in ([], *rows)])


# fmt: off
_GAMMA = 0.21193756319429014
_LAST = [-7.502846399306121, 2.561846144803919, -11.627539656261098, -0.18268767659942256,
         0.030198172008377946]
_A = _strictly_lower(
    [3.0],
    [2.849394379747939, 0.45842242204463923],
    [-6.954028509809101, 2.489845061869568, -10.358996098473584],
    [2.8029986275628964, 0.5072464736228206, -0.3988312541770524, -0.04721187230404641],
    _LAST, [*_LAST, 1.0], [*_LAST, 1.0, 1.0],
)
_C = _strictly_lower(
    [-14.155112264123755],
    [-17.97296035885952, -2.859693295451294],
    [147.12150275711716, -1.41221402718213, 71.68940251302358],
    [165.43517024871676, -0.4592823456491126, 42.90938336958603, -5.961986721573306],
    [24.854864614690072, -3.0009227002832186, 47.4931110020768, 5.5814197821558125,
     -0.6610691825249471],
    [30.91273214028599, -3.1208243349937974, 77.79954646070892, 34.28646028294783,
     -19.097331116725623, -28.087943162872662],
    [37.80277123390563, -3.2571969029072276, 112.26918849496327, 66.9347231244047,
     -40.06618937091002, -54.66780262877968, -9.48861652309627],
)
_NODES = np.array([0, 0.6358126895828704, 0.4095798393397535, 0.9769306725060716,
                   0.4288403609558664, 1, 1, 1])
_D = np.array([_GAMMA, -0.42387512638858027, -0.3384627126235924, 1.8046452872882734,
               2.325825639765069, 0, 0, 0])
_DENSE = np.array([
    [25.948786856663858, -2.5579724845846235, 10.433815404888879, -2.3679251022685204,
     0.524948541321073, 1.1241088310450404, 0.4272876194431874, -0.17202221070155493],
    [-9.91568850695171, -0.9689944594115154, 3.0438037242978453, -24.495224566215796,
     20.176138334709044, 15.98066361424651, -6.789040303419874, -6.710236069923372],
    [11.419903575922262, 2.8879645146136994, 72.92137995996029, 80.12511834622643,
     -52.072871366152654, -59.78993625266729, -0.15582684282751913, 4.883087185713722],
])
# fmt: on


class _Interpolation(diffrax.AbstractLocalInterpolation):
    """The method's own dense output, of order four."""

    t0: Scalar
    t1: Scalar
    y0: PyTree
    y1: PyTree
    k: Float[Array, "stages size"]

    def evaluate(self, t0: ScalarLike, t1: ScalarLike | None = None, left: bool = True) -> PyTree:
        if t1 is not None:
            return jax.tree.map(jnp.subtract, self.evaluate(t1), self.evaluate(t0))
        (start, restore), (end, _) = ravel_pytree(self.y0), ravel_pytree(self.y1)
        length = self.t1 - self.t0
        share = ((t0 - self.t0) / jnp.where(length == 0, 1, length)).astype(start.dtype)
        a, b, c = _DENSE.astype(start.dtype) @ self.k
        bend = a + share * (b + share * c)
        return restore((1 - share) * start + share * (end + (1 - share) * bend))


class Rosenbrock(diffrax.AbstractAdaptiveSolver):
    r"""A linearly implicit solver of order five, for stiff equations: Steinebach's Rodas5P.

    Use it where rates differ by orders of magnitude. It serves as `solver=` for a filter or for
    `simulate`, and in `diffrax.diffeqsolve`. For $y' = f(t, y)$, a step of length $h$ takes the
    Jacobian $J$ and the time derivative $f_t$ once, and solves eight systems with one matrix:

    $$
    \left(\frac{I}{\gamma} - hJ\right) k_i
    = h f\left(t + c_i h,\; y + \sum_{j<i} a_{ij} k_j\right) + \sum_{j<i} c_{ij} k_j + d_i h^2 f_t.
    $$

    The new value is $y + \sum_j a_{8j} k_j + k_8$, and $k_8$ is its estimated error. The method is
    L-stable. It has no Newton iteration, so it runs on the compiled kernel, which factors only the
    entries of the matrix that are not zero.

    G. Steinebach, "Construction of Rosenbrock-Wanner method Rodas5P and numerical benchmarks within
    the Julia Differential Equations package", BIT Numerical Mathematics 63 (2023), article 27.
    """

    term_structure: ClassVar = diffrax.AbstractTerm
    interpolation_cls: ClassVar[Callable[..., _Interpolation]] = _Interpolation

    def order(self, terms: diffrax.AbstractTerm) -> int:
        return 5

    def init(
        self, terms: diffrax.AbstractTerm, t0: ScalarLike, t1: ScalarLike, y0: PyTree, args: PyTree
    ) -> None:
        return None

    def func(self, terms: diffrax.AbstractTerm, t0: ScalarLike, y0: PyTree, args: PyTree) -> PyTree:
        return terms.vf(t0, y0, args)  # type: ignore

    def step(
        self,
        terms: diffrax.AbstractTerm,
        t0: ScalarLike,
        t1: ScalarLike,
        y0: PyTree,
        args: PyTree,
        solver_state: None,
        made_jump: ScalarLike,
    ) -> tuple[PyTree, PyTree, dict[str, PyTree], None, diffrax.RESULTS]:
        value, restore = ravel_pytree(y0)
        if value.size > MOST_UNKNOWNS:
            raise LimitError(
                f"Rosenbrock takes at most {MOST_UNKNOWNS:,} unknowns, and this equation has "
                f"{value.size:,}. A covariance of n states has n (n + 1) / 2."
            )
        control = terms.contr(t0, t1)  # type: ignore
        length = jnp.asarray(t1) - t0

        # Compiled, so that the vector field is traced once.
        @jax.jit
        def change(share: Scalar, point: Vector) -> Vector:
            found = terms.vf_prod(t0 + share * length, restore(point), args, control)
            return ravel_pytree(found)[0].astype(value.dtype)

        zero = jnp.zeros((), jnp.result_type(length, float))
        jacobian = jax.jacfwd(change, argnums=1)(zero, value)
        in_time = jax.jvp(lambda share: change(share, value), (zero,), (zero + 1,))[1]
        solve = factorized(np.eye(value.size, dtype=value.dtype) / _GAMMA - jacobian)

        def stage(carry: tuple[Array, Vector], row: tuple[Array, ...]) -> tuple[tuple, None]:
            (k, _), (index, a, c, d, node) = carry, row
            point = value + a @ k
            latest = solve(change(node, point) + c @ k + d * in_time)
            return (k.at[index].set(latest), point), None

        weights = (table.astype(value.dtype) for table in (_A, _C, _D))
        rows = (np.arange(len(_A)), *weights, _NODES.astype(zero.dtype))
        blank = jnp.zeros((len(_A), value.size), value.dtype)
        (k, point), _ = jax.lax.scan(stage, (blank, value), tuple(map(jnp.asarray, rows)))
        y1 = restore(point + k[-1])
        return y1, restore(k[-1]), {"y0": y0, "y1": y1, "k": k}, None, diffrax.RESULTS.successful
