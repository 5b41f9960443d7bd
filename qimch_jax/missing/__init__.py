"""Unobserved entries: a low-rank model that fills them, and weights that ignore them."""
