import os

import pytest
from common import YSA, public_trial

import jaxsurrogate as js


def pytest_configure(config):
    """The tests' processes share their compiled programs, and leave the user's cache alone."""
    folder = config.rootpath / ".pytest_cache" / "programs"
    os.environ.setdefault("JAXSURROGATE_CACHE_DIR", str(folder))
    # Each worker has one core, on which a pool of BLAS threads would only wait.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    os.environ["MPLBACKEND"] = "agg"


@pytest.fixture(scope="session")
def actg175():
    """The path of the ACTG 175 data."""
    return public_trial("actg175.csv")


@pytest.fixture(scope="session")
def trial():
    """A trial of setting 1. Do not modify it."""
    return js.simulate("1", n=2000, seed=0)


@pytest.fixture(scope="session")
def fit(trial):
    return js.evaluate(trial, **YSA)


@pytest.fixture(scope="session")
def base():
    """S ~ N(0.5 A, 1) and Y = 0.8 S + 0.3 A + N(0, 1), so m_1 carries 0.4 of Δ = 0.7."""
    return js.simulate("base", n=2000)


@pytest.fixture(scope="session")
def base_fit(base):
    return js.evaluate(base, **YSA)


@pytest.fixture(scope="session")
def gappy(base):
    """`base` with a sixth of the outcomes missing, for no reason."""
    return base.assign(y=base.y.mask(base.index % 6 == 0))


@pytest.fixture
def command(capsys, monkeypatch):
    """Run the command in this process; return its exit status, output and error output."""
    from jaxsurrogate.cli import main, output

    # Here a command compiles as the library does, and so shares the tests' programs.
    monkeypatch.setattr(output, "_configure", lambda one_shot: None)

    def run(*arguments):
        with pytest.raises(SystemExit) as stopped:
            main.main([str(each) for each in arguments])
        return stopped.value.code, *capsys.readouterr()

    return run


@pytest.fixture(scope="session")
def trial_file(trial, tmp_path_factory):
    """`trial` as a CSV file, followed by the flags that name its columns."""
    path = tmp_path_factory.mktemp("trial") / "trial.csv"
    trial.to_csv(path, index=False)
    return [path, "--outcome", "y", "--surrogate", "s", "--arm", "a"]
