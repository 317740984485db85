"""Choosing the cases that `make test` runs. Each case of a solver compiles for seconds.

Only a case of a parametrised test can be slow, and `conftest.py` refuses a test with no other.
"""

import pytest


def slow(*values):
    """One case, left to `make test-all`."""
    return pytest.param(*values, marks=pytest.mark.slow)


def slow_except(cases, *quick):
    """The cases of one parameter, of which all but the `quick` ones are slow."""
    return [case if case in quick else slow(case) for case in cases]
