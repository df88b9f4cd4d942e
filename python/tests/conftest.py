"""The tests use the installed package, and the program that PROBBBC names."""

import os
import subprocess
import time

import probbbc
import pytest

# `send` while online crashes half the time.
MODEL = """digraph {
  idle [label="idle"]; online [label="online"]; crash [label="crash"];
  __start0 -> idle;
  idle -> online [label="connect:1"];
  online -> crash [label="send:0.5"];
  online -> idle [label="send:0.5"];
}"""
FAILS = 'P<=0.1 [ F<=2 "crash" ]'
PASSES = 'P<=0.1 [ F<=1 "crash" ]'
MEASURES = 'Pmax=? [ F<=2 "crash" ]'


def spec(property, **target):
    keys = {"property": property, "search": {"seed": 1}, "statistics": {"precision": 0.1}}
    return {**keys, "target": target} if target else keys


def wait_until(condition):
    deadline = time.monotonic() + 60
    while not condition():
        assert time.monotonic() < deadline, "waited in vain"
        time.sleep(0.02)


@pytest.fixture(autouse=True)
def working_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "model.dot").write_text(MODEL)


class Daemon:
    def __init__(self, folder, settings):
        self.folder, self.address = folder, "127.0.0.1:0"
        board = "kind = 'model'\npath = 'model.dot'\n"
        (folder / "lab.toml").write_text(
            f"{settings}\n"
            f"[targets.board-1]\n{board}"
            f"[targets.board-2]\n{board}"
            f"[targets.slow]\n{board}step_latency = '2ms'\n"
            "[targets.dead]\nkind = 'process'\ncommand = ['false']\ninputs = ['a']\nretries = 0\n"
        )
        self.start()

    def start(self):
        command = [os.environ["PROBBBC"], "serve", "--config=lab.toml", f"--listen={self.address}"]
        self.process = subprocess.Popen(command, cwd=self.folder, stdout=subprocess.PIPE, text=True)
        with self.process.stdout as output:
            self.address = output.readline().split()[-1]

    def kill(self):
        self.process.kill()
        self.process.wait()


@pytest.fixture
def start_daemon(tmp_path):
    daemons = []

    def start(settings=""):
        daemons.append(Daemon(tmp_path, settings))
        return daemons[-1]

    yield start
    for daemon in daemons:
        daemon.kill()


@pytest.fixture
def daemon(start_daemon):
    return start_daemon()


@pytest.fixture
def lab(daemon):
    with probbbc.Client(daemon.address) as client:
        yield client
