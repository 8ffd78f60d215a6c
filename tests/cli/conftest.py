import json

import pytest

from lowrank_sylv.cli import main


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    """Run a command in an empty folder, and return its output and its errors."""
    monkeypatch.chdir(tmp_path)

    def run(command, *paths, code=0):
        try:
            ended = main([*command.split(), *map(str, paths)])
        except SystemExit as exit:
            ended = exit.code
        out, err = capsys.readouterr()
        assert ended == code, err
        return json.loads(out) if out and "--json" in command else out, err

    return run
