"""Small dense kernels."""
