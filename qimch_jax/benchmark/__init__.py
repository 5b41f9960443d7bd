"""`python -m qimch_jax.benchmark` races the library on this machine. No name here is public."""
