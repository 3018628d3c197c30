import pytest
from support import STARTED

from saddlenet.orchestrator.engine.compiler import engine_address


@pytest.fixture(autouse=True)
def in_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture(autouse=True)
def leaving_no_process():
    """One that a failed test left running would starve the tests that follow the clock."""
    yield
    while STARTED:
        process = STARTED.pop()
        process.kill()
        process.wait()


def pytest_sessionstart(session):
    # Once, before the test processes start, instead of in each of them.
    engine_address()
