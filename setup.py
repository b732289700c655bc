"""Lets older tools build the package. Its description is in pyproject.toml."""

from setuptools import setup

setup()
