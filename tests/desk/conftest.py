import gc

import pytest

from jaxopt_desk.cli import main


@pytest.fixture(autouse=True)
def thawed():
    """A command freezes the collector's objects, and Hypothesis then takes its own generator for garbage."""
    yield
    gc.unfreeze()


@pytest.fixture
def run(capsys):
    def run(*arguments, status=0):
        with pytest.raises(SystemExit) as ended:
            main([str(argument) for argument in arguments])
        printed = capsys.readouterr()
        assert ended.value.code == status, printed.err
        return printed.out if status == 0 else printed.err

    return run
