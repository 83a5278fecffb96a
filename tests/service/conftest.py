import re

import pytest

from tests.service.running import Service


@pytest.fixture(scope="session")
def service(tmp_path_factory):
    """Shared by the tests that neither stop it nor count what it holds."""
    with Service(tmp_path_factory.mktemp("service")) as running:
        yield running


@pytest.fixture
def name(request):
    """A stream's name that no other test uses."""
    return re.sub(r"\W", "_", request.node.name, flags=re.ASCII)[-64:]


@pytest.fixture(scope="session")
def guarded(tmp_path_factory):
    with Service(tmp_path_factory.mktemp("guarded"), token="a-long-secret") as running:
        yield running
