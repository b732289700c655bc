"""Behaviour policies that make datasets."""
