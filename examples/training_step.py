"""Use `solve` and `weights` inside a jitted optax step, to learn a sensor's dark current.

The sensor adds an unknown offset to every pixel, so the scene is a cone only without it.
The anchors are found anew in each step; gradients flow through their rows and through the weights.
"""

import jax
import jax.numpy as jnp
import optax

import qimch_jax as qimch

K = 4
data_key, shade_key, offset_key, key = jax.random.split(jax.random.key(0), 4)
scene = qimch.datasets.dirichlet(data_key, 500, 20, K).X
shade = jax.random.uniform(shade_key, (500, 1), minval=0.3)
measured = shade * scene + 0.1 * jax.random.normal(offset_key, (1, 20))
optimizer = optax.adam(optax.cosine_decay_schedule(0.01, 200))


def loss(offset: jax.Array, key: jax.Array) -> jax.Array:
    X = measured - offset
    basis = X[qimch.solve(key, X, None, K).anchors]
    return jnp.mean((X - qimch.weights(X, basis) @ basis) ** 2)


@jax.jit
def step(offset: jax.Array, state: optax.OptState, key: jax.Array) -> tuple:
    value, gradient = jax.value_and_grad(loss)(offset, key)
    updates, state = optimizer.update(gradient, state)
    return optax.apply_updates(offset, updates), state, value


offset = jnp.zeros((1, 20))
state, values = optimizer.init(offset), []
for step_key in jax.random.split(key, 200):
    offset, state, value = step(offset, state, step_key)
    values.append(value)
print(
    f"loss {values[0]:.1e} -> {values[-1]:.1e}, lower by a factor of {values[0] / values[-1]:.0f}"
)
