"""A pytest plugin that seeds every NumPy generator that a test or a fixture leaves unseeded.

Experiments draw their settings at random, and IBM's local executor its twirls. Each test and each
fixture gets a stream of its own, so a failure repeats when its test is run alone. This does not
reach Aer's own generator, NumPy's global one or a new interpreter: seed those in the test.
"""

import random

import pytest
from numpy.random import bit_generator

_stream = random.Random()


def pytest_addoption(parser):
    parser.addoption("--seed", default="0", help="draw anew all that the tests leave unseeded")


def pytest_configure(config):
    # NumPy takes the entropy of every unseeded generator from this function.
    patch = pytest.MonkeyPatch()
    patch.setattr(bit_generator, "randbits", _stream.getrandbits)
    config.add_cleanup(patch.undo)
    restart(config, "collection")


@pytest.hookimpl(tryfirst=True)
def pytest_fixture_setup(fixturedef, request):
    restart(request.config, f"{request.node.nodeid} {fixturedef.argname}")


@pytest.hookimpl(tryfirst=True)
def pytest_runtest_call(item):
    restart(item.config, item.nodeid)


def restart(config, name):
    """Start the stream that belongs to a test or a fixture."""
    _stream.seed(f"{config.getoption('seed')} {name}")
