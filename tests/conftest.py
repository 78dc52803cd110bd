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


@pytest.fixture(scope="session")
def cold_output(tmp_path_factory):
    """The output directory of `cold_run`. Tests leave it as it is."""
    import cold_run

    return cold_run.make(tmp_path_factory.mktemp("cdm"))


@pytest.fixture
def saved_figures(monkeypatch):
    """The figures that this process saves during the test, so that their data can be checked."""
    from matplotlib.figure import Figure

    figures, save = [], Figure.savefig

    def keep(figure, *arguments, **options):
        figures.append(figure)
        save(figure, *arguments, **options)

    monkeypatch.setattr(Figure, "savefig", keep)
    return figures
