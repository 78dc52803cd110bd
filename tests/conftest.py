import pytest
import support  # noqa: F401  (records the environment before MPI starts and adds to it)
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")


@pytest.fixture
def warnings_logged(monkeypatch):
    """The messages of the warnings that this process logs during the test."""
    from nova_mpi.core.log import log

    messages = []
    monkeypatch.setattr(log, "warning", messages.append)
    return messages
