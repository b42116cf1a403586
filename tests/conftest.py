import os
from pathlib import Path

import pytest
from hypothesis import settings

# Set before NumPy loads, and inherited by subprocesses.
os.environ.update(OPENBLAS_NUM_THREADS="1", MPLBACKEND="Agg", RUST_BACKTRACE="0")
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")


@pytest.fixture
def public_data():
    folder = Path(os.environ.get("FTDRL_TEST_DATA", Path(__file__).parents[2] / "shared" / "data"))
    if not folder.is_dir():
        pytest.skip("the public data sets are absent; set FTDRL_TEST_DATA to their folder")
    return folder


@pytest.fixture
def command(capsys, tmp_path, monkeypatch):
    """Runs the command line in an empty folder, and returns its status, output and errors."""
    from ftdrl.cli import main

    monkeypatch.chdir(tmp_path)

    def call(*arguments):
        try:
            status = main([str(argument) for argument in arguments])
        except SystemExit as stop:
            status = stop.code
        return status, *capsys.readouterr()

    return call
