"""A fixture for tests whose oracle is the discrete prior alone. Import it to use it."""

import pytest

from fracopt.inference.subgrid import SubgridCovariance


def disable_subgrid(monkeypatch):
    """Set the subgrid covariance to 0. inference/test_subgrid.py tests it against Matérn's."""
    assemble = SubgridCovariance.assemble
    monkeypatch.setattr(SubgridCovariance, "assemble", lambda *arguments: 0 * assemble(*arguments))


@pytest.fixture
def without_subgrid(monkeypatch):
    disable_subgrid(monkeypatch)
