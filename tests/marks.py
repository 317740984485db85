"""Choosing the cases that `make test` runs. Each case of a solver compiles for seconds."""

import pytest


def slow_except(cases, *quick):
    """The cases as parameters, of which all but the `quick` ones are marked `slow`."""
    return [pytest.param(case, marks=() if case in quick else pytest.mark.slow) for case in cases]
