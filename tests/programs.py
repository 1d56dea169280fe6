"""JAX functions of one vector, for testing the code that reads jaxprs.

Each takes `SIZE` numbers between 0.2 and 0.9. The named ones cover every kind of primitive, and
`random_program` combines those kinds in ways that nobody chose.
"""

import re

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy import special

from krillfit.compiling.jit import jit

SIZE = 42
POINT = np.random.default_rng(0).uniform(0.2, 0.9, SIZE)
MATRIX = np.cos(np.outer(np.arange(1, 7), np.arange(7)))


def moves(z):
    padded = jnp.pad(z, (1, 2), constant_values=z[3])[::-1].reshape(5, 9).T
    picked = padded[np.array([0, 3, 3, -1])].at[1, 2:4].set(z[:2])
    added = picked.at[np.array([0, 0, 2])].add(padded[:3] ** 2)
    updated = lax.dynamic_update_slice(jnp.tile(z[:4], 2), jnp.stack(jnp.split(z, 21))[4], [3])
    sums = jax.ops.segment_sum(z, np.arange(SIZE) % 5 - 1, 3)  # some are out of range
    filled = z.at[np.array([1, 99])].get(mode="fill", fill_value=2)
    parts = [added, jnp.roll(updated, 3), sums, filled, jnp.diag(z[:3])]
    return jnp.concatenate([part.ravel() for part in parts])


def reductions(z):
    a = z.reshape(6, 7)
    parts = [a @ MATRIX.T @ a, jnp.einsum("ij,ij->i", a, a), a.prod(0), a.max(1), a.var(0)]
    parts += [jnp.cumsum(a, 1), lax.cumprod(a, 0, reverse=True), jnp.clip(z, 0.4, z[0] + 0.1)]
    chosen = jnp.where((z > 0.5) & ~(z > 0.8), z ** z[0], jnp.abs(z - 0.3))
    parts += [chosen * (z < 0.7).any(), z * (z > 0.5).sum(), (z - 1) ** 3.0]
    return jnp.concatenate([part.ravel() for part in parts])


def own_derivatives(z):
    def newton(f, x):
        return lax.fori_loop(0, 8, lambda _, x: x - f(x) / (3 * x**2 + 1), x)

    def divide(line, y):
        return y / line(jnp.ones_like(y))

    root = lax.custom_root(lambda x: x**3 + x - z[:3], jnp.ones(3), newton, divide)
    ready = [jax.nn.softplus(z[:4] * z[4]), special.xlogy(z[7:9], z[:2]), special.gammaln(z)]
    return jnp.concatenate([root, *ready, z * lax.stop_gradient(z)])


def loops(z):
    def year(state, row):
        i, shock = row
        state = lax.cond(i < 7, lambda: state * z[0], lambda: jnp.sqrt(state + z[1])) + shock
        return state, state[0] * state[1]

    return lax.scan(year, z[:2], (jnp.arange(20), z[2:].reshape(20, 2)), reverse=True)[1]


NAMED = [moves, reductions, own_derivatives, loops]

# Each step takes two 6 × 7 arrays and a generator, and keeps its result of about the same size.
_STEPS = [
    lambda a, b, _: a + b,
    lambda a, b, _: a - 0.5 * b,
    lambda a, b, _: a * b,
    lambda a, _b, _: a * a / 2,
    lambda a, b, _: a / (1.5 + b**2),
    lambda a, b, _: (1 + a**2) ** jnp.tanh(b),
    lambda a, b, _: jnp.exp(-(a**2)) + jnp.log1p(b**2),
    lambda a, b, _: jnp.sqrt(1 + a**2) * jnp.cos(b),
    lambda a, b, _: jax.nn.sigmoid(a) - special.erf(b),
    lambda a, b, _: jnp.logaddexp(a, b) - 0.5,
    lambda a, b, _: jnp.maximum(a, 1.01 * b + 0.001),
    lambda a, b, _: jnp.where(a > 0.55, jnp.sin(b), a * b),
    lambda a, b, r: jnp.where(r.random((6, 7)) < 0.5, a, b),
    lambda a, _b, r: a * r.integers(0, 3, (6, 7)),
    lambda a, _b, r: a.ravel()[r.integers(SIZE, size=SIZE)].reshape(7, 6).T,
    lambda a, b, r: a.at[r.integers(6, size=3)].add(b[:3] / 2),
    lambda a, b, r: a.at[:, int(r.integers(7))].set(b.mean(axis=1)),
    lambda a, b, r: jnp.roll(a, int(r.integers(7)), axis=1) - b.mean(axis=0, keepdims=True),
    lambda a, b, _: jnp.concatenate([a[:2], b[::-1][:4]]),
    lambda a, b, _: jnp.tanh(a @ b.T / 7) @ MATRIX / 3,
    lambda a, _b, _: jnp.cumsum(a, axis=1) / 4,
    lambda a, b, _: lax.scan(lambda s, row: (jnp.tanh(s * row + a[0]), s), a[1], b)[1],
    lambda a, b, _: lax.fori_loop(0, 3, lambda i, s: jnp.sin(s + b[i][jnp.newaxis]), a),
]


def random_program(seed, steps=9):
    def program(z):
        random = np.random.default_rng(seed)
        known = [z.reshape(6, 7), z[::-1].reshape(6, 7)]
        for step in random.integers(len(_STEPS), size=steps):
            known.append(_STEPS[step](known[-1], known[random.integers(len(known))], random))
        return jnp.ravel(known[-1] + known[steps // 2])

    return program


def copies_in_innermost_loops(function, *arguments):
    text = jit(function, vectorised=True).lower(*arguments).compile().as_text()
    bodies = [text.partition(f"\n{name} (")[2] for name in re.findall(r"body=(%[\w.-]+)", text)]
    innermost = [own for body in bodies if " while(" not in (own := body.partition("\n}")[0])]
    assert innermost and all(innermost)
    return [copy for body in innermost for copy in re.findall(r"f64\[\d\d+\S* copy\(", body)]
