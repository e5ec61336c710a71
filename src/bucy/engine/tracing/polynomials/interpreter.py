"""Runs a traced function on polynomials in place of numbers."""

import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, JaxprEqn, Literal

from ....errors import ModelError
from ..jaxprs import CALLS, FUSED, Atom, apply, body_of, scan_counts, type_of
from ..root_guards import operation_of, unguarded
from .constants import Constant, derived
from .series import Series, aligned, check_degree, product, pruned
from .sparsity import ELEMENTWISE, LINEAR, bilinear_pattern, linear_patterns


class NotPolynomial(ModelError):
    """A function is not a polynomial in the state. `operation` is what makes it so."""

    def __init__(self, operation: str):
        super().__init__(operation)
        self.operation = operation

    def __str__(self) -> str:
        return f"The function is not a polynomial in the state, because of {self.operation}."


Value = Constant | Series | NotPolynomial
"""A failure is a value, so that it only counts if it reaches the result."""

_FAMILIAR = {
    **dict.fromkeys(("lt", "le", "gt", "ge", "eq", "ne"), "a comparison"),
    **dict.fromkeys(("div", "integer_pow"), "division"),
    **dict.fromkeys(("max", "reduce_max"), "maximum"),
    **dict.fromkeys(("min", "reduce_min"), "minimum"),
    **dict.fromkeys(("lu", "triangular_solve", "custom_linear_solve"), "a linear solve"),
    "pow": "a power whose exponent is not a constant whole number",
    "convert_element_type": "a cast to a type that is not real",
    "logistic": "sigmoid",
    "rem": "remainder",
    "while": "while_loop",
}


class Expansion:
    """One pass over a jaxpr.

    Args:
        evaluate: Whether to compute coefficients, or only to find which can occur.
        see_zeros: Whether to work out constants in order to use their zeros.

    Attributes:
        awkward: Whether JAX's own forward derivatives of the function can fail: those of `x**2.0`
            end in NaN at zero, and a `custom_vjp` has none.
    """

    def __init__(self, evaluate: bool, see_zeros: bool = False):
        self.evaluate, self.see_zeros = evaluate, see_zeros
        self.awkward = False

    def result(self, program: ClosedJaxpr, *arguments: Value) -> Series:
        (value,) = self.run(program, arguments)
        if isinstance(value, NotPolynomial):
            raise value
        return self.lifted(value)

    def run(self, program: ClosedJaxpr, arguments: Sequence[Value]) -> list[Value]:
        jaxpr, consts = getattr(program, "jaxpr", program), getattr(program, "consts", ())
        values: dict[Atom, Value] = dict(zip(jaxpr.invars, arguments, strict=True))
        for variable, const in zip(jaxpr.constvars, consts, strict=True):
            values[variable] = Constant(type_of(variable).shape, const)

        def read(atom: Atom) -> Value:
            if isinstance(atom, Literal):
                return Constant(np.shape(atom.val), np.asarray(atom.val, type_of(atom).dtype))  # type: ignore
            return values[atom]

        for equation in jaxpr.eqns:
            try:
                results = self.step(equation, [read(atom) for atom in equation.invars])
            except NotPolynomial as failure:
                results = [failure] * len(equation.outvars)
            values.update(zip(equation.outvars, results, strict=True))
        return [read(atom) for atom in jaxpr.outvars]

    def step(self, equation: JaxprEqn, operands: list[Any]) -> Sequence[Value]:
        name, params = equation.primitive.name, equation.params
        if all(isinstance(operand, Constant) for operand in operands):
            shapes = [getattr(variable.aval, "shape", ()) for variable in equation.outvars]
            function = functools.partial(apply, equation)
            return derived(function, operands, shapes, self.evaluate, not equation.effects)
        if operation_of(equation) != name:
            return self.step(unguarded(equation), operands)
        if name in CALLS:
            self.awkward |= name == "custom_vjp_call"
            return self.run(body_of(equation), operands)
        if name in FUSED:
            shape = type_of(equation.outvars[0]).shape
            plain = lambda *a: FUSED[name](*(jnp.broadcast_to(array, shape) for array in a))
            return self.run(jax.make_jaxpr(plain)(*(v.aval for v in equation.invars)), operands)
        if name == "scan":
            return self._scan(equation, operands)
        for operand in operands:
            # `solve` stops the gradient before it factors, which the user never wrote.
            if isinstance(operand, NotPolynomial) and name != "lu":
                raise operand
        if name == "cond":
            branches = [self.run(branch, operands[1:]) for branch in params["branches"]]
            return [self._choose(operands[0], cases) for cases in zip(*branches, strict=True)]
        if equation.outvars and jnp.issubdtype(type_of(equation.outvars[0]).dtype, jnp.floating):
            results = self._arithmetic(equation, operands)
            if results is not None:
                return results
        raise NotPolynomial(_FAMILIAR.get(name, name))

    def lifted(self, value: Constant | Series, see_zeros: bool = True) -> Series:
        if isinstance(value, Series):
            return value
        known = see_zeros and self.see_zeros and value.is_known
        pattern = value.numbers() != 0 if known else np.ones(value.shape, bool)
        coefficients = jnp.asarray(value.value)[None] if self.evaluate else None
        return Series(((),), np.asarray(pattern)[None], coefficients)

    def _arithmetic(self, equation: JaxprEqn, operands: list[Any]) -> list[Series] | None:
        name, params = equation.primitive.name, equation.params
        shape, first, last = type_of(equation.outvars[0]).shape, operands[0], operands[-1]
        multiply = lambda a, b: apply(equation, a, b)[0]
        if name in LINEAR:
            return self._linear(equation, operands)
        if name == "mul" or (name == "div" and isinstance(last, Constant)):
            left, right = self.lifted(first), self.lifted(last, see_zeros=name == "mul")
            return [product(left.broadcast(shape), right.broadcast(shape), multiply)]
        if name in ("dot_general", "conv_general_dilated"):
            overlap = functools.partial(bilinear_pattern, equation)
            return [product(self.lifted(first), self.lifted(last), multiply, overlap)]
        if name == "square" or (name == "integer_pow" and params["y"] >= 0):
            return [self._power(first, np.asarray(params.get("y", 2)))]
        if name == "pow" and isinstance(last, Constant) and last.is_known:
            exponents = last.numbers()
            if (exponents >= 0).all() and (exponents == np.round(exponents)).all():
                self.awkward = True
                return [self._power(first.broadcast(shape), exponents)]
        if name == "reduce_prod":
            axes = [axis + 1 for axis in params["axes"]]
            front = lambda xp, a: xp.moveaxis(a, axes, list(range(1, len(axes) + 1)))
            flat = first.rearranged(lambda xp, a: front(xp, a).reshape(len(a), -1, *shape))
            factors = [self._item(flat, i) for i in range(flat.shape[0])]
            return [functools.reduce(product, factors)]  # type: ignore
        if name == "cumprod":
            swap = lambda xp, a: xp.swapaxes(a, 1, params["axis"] + 1)
            order = slice(None, None, -1 if params["reverse"] else 1)
            factors, running = first.rearranged(swap), []
            for i in range(factors.shape[0])[order]:
                factor: Any = self._item(factors, i)
                running.append(product(running[-1], factor) if running else factor)
            return [self._stack(running[order]).rearranged(swap)]  # type: ignore
        return None

    def _linear(self, equation: JaxprEqn, operands: list[Any]) -> list[Series] | None:
        name = equation.primitive.name
        places = range(len(operands))[LINEAR[name]]
        if any(isinstance(v, Series) and i not in places for i, v in enumerate(operands)):
            return None
        terms = [self.lifted(operands[i]) for i in places]
        if name in ELEMENTWISE:
            terms = [term.broadcast(type_of(equation.outvars[0]).shape) for term in terms]
        terms = dict(zip(places, aligned(terms), strict=True))
        patterns = linear_patterns(
            equation, [terms[i].pattern if i in terms else v for i, v in enumerate(operands)]
        )
        results = [None] * len(patterns)
        if self.evaluate:
            axes = tuple(0 if i in terms else None for i in range(len(operands)))
            results = jax.vmap(functools.partial(apply, equation), axes)(
                *(terms[i].coefficients if i in terms else v.value for i, v in enumerate(operands))
            )
        monomials = terms[places[0]].monomials
        return [pruned(monomials, *pair) for pair in zip(patterns, results, strict=True)]

    def _power(self, base: Series, exponents: np.ndarray) -> Series:
        """Whole powers, which may differ from entry to entry."""
        check_degree(exponents.max(initial=0) if base.degree else 0)
        dtype = base.coefficients.dtype if self.evaluate else float
        one = self.lifted(Constant(base.shape, np.ones(base.shape, dtype)))
        result = one
        for k in range(int(exponents.max(initial=0))):
            factor = base
            if not (exponents > k).all():
                factor = self._choose(Constant(exponents.shape, exponents > k), [one, base])
            result = factor if k == 0 else product(result, factor)  # type: ignore
        return result  # type: ignore

    def _choose(self, index: Constant, cases: Sequence[Any]) -> Value:
        if index.is_known and index.shape == ():
            return cases[int(index.numbers())]
        for case in cases:
            if isinstance(case, NotPolynomial):
                return case
        if all(isinstance(case, Constant) for case in cases):
            choose = lambda *a: [jax.lax.select_n(*a)]
            return derived(choose, [index, *cases], [cases[0].shape], self.evaluate)[0]
        terms = aligned([self.lifted(case) for case in cases])
        patterns = [term.pattern for term in terms]
        pattern = np.logical_or.reduce(patterns)
        if index.is_known:
            pattern = np.choose(index.numbers().astype(int), patterns)
        coefficients = None
        if self.evaluate:
            which = jnp.broadcast_to(index.value, pattern.shape)
            coefficients = jax.lax.select_n(which, *(term.coefficients for term in terms))
        return pruned(terms[0].monomials, pattern, coefficients)

    def _item(self, value: Value, i: int) -> Value:
        if isinstance(value, Series):
            return value.rearranged(lambda xp, a: a[:, i])
        if isinstance(value, Constant):
            return derived(lambda a: [a[i]], [value], [value.shape[1:]], self.evaluate)[0]
        return value

    def _stack(self, items: Sequence[Any]) -> Value:
        for item in items:
            if isinstance(item, NotPolynomial):
                return item
        if all(isinstance(item, Constant) for item in items):
            shape = (len(items), *items[0].shape)
            return derived(lambda *a: [jnp.stack(a)], items, [shape], self.evaluate)[0]
        terms = aligned([self.lifted(item) for item in items])
        stacked = jnp.stack([term.coefficients for term in terms], 1) if self.evaluate else None
        return Series(terms[0].monomials, np.stack([term.pattern for term in terms], 1), stacked)

    def _scan(self, equation: JaxprEqn, operands: list[Value]) -> list[Value]:
        body, length = equation.params["jaxpr"], equation.params["length"]
        if length == 0:
            raise NotPolynomial("a scan of length 0")
        n_consts, n_carry = scan_counts(equation)
        n_whole = n_consts + n_carry
        consts, carry = operands[:n_consts], operands[n_consts:n_whole]
        order = slice(None, None, -1 if equation.params["reverse"] else 1)
        outputs = []
        for i in range(length)[order]:
            items = [self._item(operand, i) for operand in operands[n_whole:]]
            results = self.run(body, [*consts, *carry, *items])
            carry = results[:n_carry]
            outputs.append(results[n_carry:])
        return [*carry, *(self._stack(items) for items in zip(*outputs[order], strict=True))]
