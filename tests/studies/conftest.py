import os
import subprocess
import sys

import pytest


@pytest.fixture(scope="session")
def environment(tmp_path_factory):
    """For the command as a process of its own, with a compilation cache that is not the user's."""
    inherited = {name: value for name, value in os.environ.items() if name != "PJRT_NPROC"}
    return inherited | {"XDG_CACHE_HOME": str(tmp_path_factory.mktemp("cache"))}


@pytest.fixture(scope="session")
def launch(environment):
    def start(*arguments, **options):
        command = [sys.executable, "-W", "error::DeprecationWarning", "-m", "jaxeda", *map(str, arguments)]
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "encoding": "utf-8"}
        return subprocess.Popen(command, env=environment, **pipes, **options)

    return start


@pytest.fixture
def command(capsys, monkeypatch, tmp_path):
    """The command in this process. Returns its status, its output and its messages."""
    from jaxeda import cli

    monkeypatch.setattr(cli, "_configure_process", lambda: None)
    monkeypatch.setattr(sys, "path", list(sys.path))
    monkeypatch.chdir(tmp_path)

    def call(*arguments):
        return cli.main(list(map(str, arguments))), *capsys.readouterr()

    return call
