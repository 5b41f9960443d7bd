"""Unmix each minibatch inside a jitted optax step, and train a linear head on the weights.

The sensor adds an unknown dark current to every pixel, which is learnt too. The anchors are found
anew in each step. `start=` keeps each material in its slot, without which the head could not learn.
"""

import jax
import jax.numpy as jnp
import optax

import qimch_jax as qimch

K, BANDS, BATCH, STEPS = 4, 20, 512, 400
spectra_key, dark_key, key = jax.random.split(jax.random.key(0), 3)
spectra = jax.random.uniform(spectra_key, (K, BANDS))
spectra /= jnp.linalg.norm(spectra, axis=1, keepdims=True)
dark, moisture = 0.02 * jax.random.normal(dark_key, (1, BANDS)), jnp.array([0.9, 0.1, 0.5, 0.0])
optimizer = optax.adam(optax.cosine_decay_schedule(0.02, STEPS))


def minibatch(key: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Pixels of uneven brightness, some of them nearly pure, and the water in each."""
    amounts = jax.random.uniform(key, (BATCH, K)) ** 6
    return amounts @ spectra + dark, amounts @ moisture


def loss(parameters: dict, basis: jax.Array, key: jax.Array) -> tuple[jax.Array, tuple]:
    data_key, search_key = jax.random.split(key)
    pixels, water = minibatch(data_key)
    X = pixels - 0.1 * parameters["dark"]
    basis = qimch.solve(search_key, X, k=K, start=basis).take(X)
    basis /= optax.safe_norm(basis, 1e-6, axis=1, keepdims=True)  # so that weights keep their unit
    weights = qimch.weights(X, basis)
    error = jnp.mean((weights @ parameters["head"] - water) ** 2)
    return error + jnp.sum((X - weights @ basis) ** 2) / BATCH, (basis, error)


@jax.jit
def step(parameters: dict, state: optax.OptState, basis: jax.Array, key: jax.Array) -> tuple:
    gradient, (basis, error) = jax.grad(loss, has_aux=True)(parameters, basis, key)
    updates, state = optimizer.update(gradient, state)
    return optax.apply_updates(parameters, updates), state, basis, error


parameters = {"dark": jnp.zeros((1, BANDS)), "head": jnp.zeros(K)}
state, basis, errors = optimizer.init(parameters), jnp.zeros((K, BANDS)), []
for step_key in jax.random.split(key, STEPS):
    parameters, state, basis, error = step(parameters, state, basis, step_key)
    errors.append(error)
print(f"the head's squared error: {errors[0]:.1e} -> {sum(errors[-20:]) / 20:.1e}")
print(f"the basis is {qimch.datasets.spectral_angle(basis, spectra):.1f}° from the true spectra")
