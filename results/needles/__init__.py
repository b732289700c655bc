"""Experiments in which a known tenth of the pool is useful, and the rest does harm."""
