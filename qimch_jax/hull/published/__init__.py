"""The algorithms as published: Algorithm 2 of Du et al., and divide-and-conquer anchoring."""
