import pytest


def thorough(*values):
    """Cases that vary what others already check. `pytest -m thorough` runs them."""
    return [pytest.param(value, marks=pytest.mark.thorough) for value in values]
