"""The scalar operations φ(a, b) that a tape may hold. One with a single operand ignores b.

Every node is a float. True and false are 1 and 0.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

LEFT, RIGHT = 0, 1  # the two operands


def _names(text: str) -> frozenset[str]:
    return frozenset(text.split())


# These have the names of JAX's primitives.
_COMPARISONS = _names("eq ne lt le gt ge")
_UNARY_STEPS = _names("is_finite sign floor ceil round stop_gradient")
BINARY = _COMPARISONS | _names("add sub mul div pow max min rem atan2 polygamma")
UNARY = _UNARY_STEPS | _names(
    "neg abs exp exp2 expm1 log log1p sqrt rsqrt cbrt square integer_pow logistic erf erfc erf_inv "
    "lgamma digamma sin cos tan sinh cosh tanh asin acos atan asinh acosh atanh"
)
WITHOUT_DERIVATIVE = _COMPARISONS | _UNARY_STEPS


def _displacement(a: jax.Array, _: jax.Array) -> jax.Array:
    return jnp.where(jnp.isfinite(a), a - jax.lax.stop_gradient(a), 0)


# These are the tape's own. where(c, x, y) has three operands, so it is if(c, x) + unless(c, y).
_OWN: dict[str, Callable[[Any, Any], jax.Array]] = {
    "if": lambda condition, value: jnp.where(condition != 0, value, 0),
    "unless": lambda condition, value: jnp.where(condition != 0, 0, value),
    "displacement": _displacement,  # its value is zero, and its slope is one
}

# The pairs of operands in which an operation has a second derivative, where that is not all three.
_CURVED_PAIRS = {
    **dict.fromkeys(_names("add sub neg abs max min rem if unless displacement"), ()),
    "mul": ((LEFT, RIGHT),),
    "div": ((LEFT, RIGHT), (RIGHT, RIGHT)),
}

# Common primitives on constants are left to NumPy, as JAX would compile each for every shape.
IN_NUMPY: dict[str, Callable[..., Any]] = {
    "abs": np.abs,
    "add": np.add,
    "and": np.bitwise_and,
    "eq": np.equal,
    "exp": np.exp,
    "ge": np.greater_equal,
    "gt": np.greater,
    "is_finite": np.isfinite,
    "le": np.less_equal,
    "log": np.log,
    "log1p": np.log1p,
    "lt": np.less,
    "max": np.maximum,
    "min": np.minimum,
    "mul": np.multiply,
    "ne": np.not_equal,
    "neg": np.negative,
    "not": np.invert,
    "or": np.bitwise_or,
    "pow": np.power,
    "sqrt": np.sqrt,
    "square": np.square,
    "stop_gradient": np.asarray,
    "sub": np.subtract,
    "div": np.divide,  # the cast that follows rounds whole numbers towards zero, as XLA does
}


class Operation(NamedTuple):
    name: str
    parameters: tuple[tuple[str, Any], ...] = ()  # such as the exponent of integer_pow

    def apply(self, a: jax.Array, b: jax.Array) -> jax.Array:
        """φ(a, b), entry by entry."""
        if self.name in _OWN:
            return _OWN[self.name](a, b)
        operands = (a, b) if self.name in BINARY else (a,)
        return getattr(jax.lax, self.name)(*operands, **dict(self.parameters)).astype(float)

    def apply_to_constants(self, a: Any, b: Any) -> Any:
        if self.name == "integer_pow":
            return a ** dict(self.parameters)["y"]
        if self.name in IN_NUMPY:
            return IN_NUMPY[self.name](*((a, b) if self.name in BINARY else (a,)))
        return self.apply(jnp.asarray(a), jnp.asarray(b))

    def derivative(self, sides: tuple[int, ...], a: jax.Array, b: jax.Array) -> jax.Array:
        """A partial derivative of φ, entry by entry. For ∂²φ/∂a∂b, `sides` is (LEFT, RIGHT)."""
        if not sides:
            return self.apply(a, b)
        side, *others = sides

        def varied(operand: jax.Array) -> jax.Array:
            operands = (operand, b) if side == LEFT else (a, operand)
            return self.derivative(tuple(others), *operands)

        return jax.jvp(varied, ((a, b)[side],), (jnp.ones_like(a),))[1]

    @property
    def curved_pairs(self) -> tuple[tuple[int, int], ...]:
        return _CURVED_PAIRS.get(self.name, ((LEFT, LEFT), (LEFT, RIGHT), (RIGHT, RIGHT)))
