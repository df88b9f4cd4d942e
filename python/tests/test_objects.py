"""Python objects as targets, well-behaved or not."""

import enum
import json
import os
import random
import signal
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import probbbc
import pytest
from aalpy.base import SUL
from aalpy.SULs import AutomatonSUL
from aalpy.utils import load_automaton_from_file
from conftest import FAILS, MEASURES, PASSES, spec, wait_until

INPUTS = ["connect", "send"]


class Device:
    """Answers `send` while online with what `misbehave` returns."""

    def __init__(self, misbehave=lambda: "crash"):
        self.misbehave, self.steps = misbehave, 0

    def reset(self):
        self.is_online = False
        return "idle"

    def step(self, name):
        self.steps += 1
        if name == "send" and self.is_online:
            return self.misbehave()
        self.is_online = name == "connect"
        return "online" if self.is_online else "idle"


def test_the_object_itself_is_driven_and_its_prints_are_harmless(capfd):
    def chatter():
        print("crash")
        os.write(1, b"crash\n")
        return "online"

    device = Device(chatter)
    result = probbbc.run(spec(FAILS), device, inputs=INPUTS)
    assert result.passed
    assert (device.steps, result.json["discarded_traces"]) == (result.json["steps"], 0)
    assert "crash\ncrash\n" in capfd.readouterr().out


def test_a_found_bug_is_replayed_on_the_fix():
    found = probbbc.run(spec(FAILS, inputs=INPUTS), Device(), out="found")
    assert found.json["counterexample"] == INPUTS
    fixed = Device(lambda: "online")
    replayed = probbbc.run(spec(FAILS), fixed, inputs=INPUTS, strategy=found.folder / "strategy.json")
    assert replayed.passed and replayed.json["change"] == "lower"
    assert probbbc.run(spec(FAILS), Device(), inputs=INPUTS, from_run="found").json["inherited_traces"] > 0


@pytest.mark.parametrize("misbehave", [lambda: 1 / 0, lambda: sys.exit(0)])
def test_an_exception_stops_the_run_or_is_an_observation(misbehave):
    with pytest.raises(probbbc.Error, match=r"(?s)after: reset, .*connect, send\n.*on_exception") as caught:
        probbbc.run(spec(FAILS), Device(misbehave), inputs=INPUTS, out="stopped")
    assert isinstance(caught.value.__cause__, ZeroDivisionError | SystemExit)
    assert json.loads(Path("stopped/result.json").read_text())["stopped"] == "cancelled"

    declared = spec(FAILS, propositions=["idle", "online"])
    result = probbbc.run(declared, Device(misbehave), inputs=INPUTS, on_exception="crash")
    assert (result.verdict, result.estimate, result.json["discarded_traces"]) == ("fail", 1, 0)
    assert type(caught.value.__cause__).__name__ in result.summary


def test_an_observed_exception_is_final():
    recovers = spec('Pmax=? [ F<=3 ("crash" & X !"crash") ]')
    result = probbbc.run(recovers, Device(lambda: 1 / 0), inputs=INPUTS, on_exception="crash")
    assert result.estimate == 0 and "ZeroDivisionError" in result.summary


def test_an_exception_in_reset_is_never_an_observation():
    device = Device()
    device.reset = lambda: 1 / 0
    with pytest.raises(probbbc.Error, match="reset raised ZeroDivisionError"):
        probbbc.run(spec(PASSES), device, inputs=INPUTS, on_exception="crash")


def spin():
    while True:
        try:
            sum(range(100))
        except Exception:
            continue


@pytest.mark.parametrize("hang", [spin, lambda: time.sleep(1000), lambda: threading.Event().wait()])
def test_a_hang_is_interrupted_and_can_be_an_observation(hang):
    hangs = spec('P<=0.1 [ F<=2 "hang" ]', on_timeout="hang", step_timeout="200ms")
    result = probbbc.run(hangs, Device(hang), inputs=INPUTS)
    assert result.verdict == "fail"
    assert threading.active_count() == 1 and signal.getsignal(signal.SIGURG) == signal.SIG_DFL


def test_a_hang_that_is_no_observation_gets_no_pass():
    device = Device(lambda: time.sleep(1000))
    hangs = spec(FAILS, step_timeout="100ms")
    result = probbbc.run(hangs, device, inputs=INPUTS, overrides={"search.max_steps": 40})
    assert result.verdict == "inconclusive" and result.json["faults"]["timeout"] > 0


def test_a_reset_that_hangs_fails_the_run():
    device = Device()
    device.reset = lambda: time.sleep(1000)
    with pytest.raises(probbbc.Error, match="did not reset") as caught:
        probbbc.run(spec(PASSES, reset_timeout="300ms", retries=1), device, inputs=INPUTS)
    assert caught.value.exit_code == 3


SCRIPT = """
import pathlib, time, probbbc
class Slow:
    def reset(self): return "idle"
    def step(self, name):
        pathlib.Path("stepping").touch()
        time.sleep(1000)
spec = {"property": 'P<=0.1 [ F<=2 "crash" ]', "target": {"step_timeout": "1h"}}
probbbc.run(spec, Slow(), inputs=["a"], on_exception="crash", out="out")
"""


@pytest.mark.parametrize("send", [os.kill, os.killpg])
def test_ctrl_c_saves_the_run_and_leaves_no_process(send):
    # A shell makes its background jobs ignore SIGINT, and Python would keep that.
    script = f"import signal; signal.signal(signal.SIGINT, signal.default_int_handler){SCRIPT}"
    process = subprocess.Popen([sys.executable, "-c", script], stderr=subprocess.PIPE, process_group=0)
    wait_until(Path("stepping").exists)
    send(process.pid, signal.SIGINT)
    assert b"KeyboardInterrupt\nThe run was stopped" in process.communicate(timeout=60)[1]
    result = json.loads(Path("out/result.json").read_text())
    assert (result["stopped"], result["shortest_trace"]) == ("cancelled", None)
    with pytest.raises(ProcessLookupError):
        os.killpg(process.pid, 0)


def test_a_run_does_not_outlive_a_killed_test():
    process = subprocess.Popen([sys.executable, "-c", SCRIPT])
    wait_until(Path("stepping").exists)
    process.kill()
    process.wait()
    wait_until(Path("out/result.json").exists)
    assert json.loads(Path("out/result.json").read_text())["stopped"] == "failed"


Lamp = enum.Enum("Lamp", ["crash"])
Lamps = enum.Flag("Lamps", ["crash", "red"])


@pytest.mark.parametrize(
    ("output", "text"),
    [
        ("red\ncrash", "crash red"),
        ({"crash", "rød"}, "crash rød"),
        (("crash", 7, None), "7 crash"),
        (Lamp.crash, "crash"),
        (Lamps.crash | Lamps.red, "crash red"),
    ],
)
def test_forms_of_outputs(output, text):
    result = probbbc.run(spec(FAILS), Device(lambda: output), inputs=INPUTS)
    assert result.json["shortest_trace"]["steps"][-1]["output"] == text


@pytest.mark.parametrize("output", [b"crash", {"crash": False}, 0.5, object()])
def test_an_output_that_names_nothing_is_refused(output):
    with pytest.raises(probbbc.Error, match="the target returned"):
        probbbc.run(spec(FAILS), Device(lambda: output), inputs=INPUTS, on_exception="crash")


@pytest.mark.parametrize(
    ("inputs", "name"),
    [([1, (2, "é")], "(2, 'é')"), ({"no": 1, ' say "x" = y ': (2, "é")}, ' say "x" = y ')],
)
def test_inputs_reach_the_object_as_they_were_given(inputs, name):
    device = Device()
    device.step = lambda value: "crash" if value == (2, "é") else "idle"
    assert probbbc.run(spec(PASSES), device, inputs=inputs).json["counterexample"] == [name]


@pytest.mark.parametrize(
    ("target", "keywords", "message"),
    [
        (Device, {"inputs": INPUTS}, "give an instance"),
        ("board-1", {}, "Client.submit"),
        (Device(), {}, "inputs"),
        (Device(), {"inputs": "send"}, "give a list"),
        (Device(), {"inputs": [1, "1"]}, "two inputs are called '1'"),
        (Device(), {"inputs": ["a\nb"]}, "on one line"),
        (Device(), {"inputs": INPUTS, "on_exception": "a b"}, "one word"),
        (None, {"inputs": INPUTS}, "give it as `target`"),
    ],
)
def test_mistakes(target, keywords, message):
    with pytest.raises(probbbc.Error, match=message) as caught:
        probbbc.run(spec(FAILS), target, **keywords)
    assert caught.value.exit_code == 2


def test_another_thread_is_refused():
    with ThreadPoolExecutor() as pool, pytest.raises(probbbc.Error, match="main thread"):
        pool.submit(probbbc.run, spec(FAILS), Device(), inputs=INPUTS).result()


def test_a_missing_program_is_explained(monkeypatch):
    monkeypatch.setenv("PROBBBC", "./nowhere")
    with pytest.raises(probbbc.Error, match="set PROBBBC"):
        probbbc.run(spec(FAILS), Device(), inputs=INPUTS)


def test_an_aalpy_mdp_gives_the_probability_of_its_dot_file():
    Path("aalpy.dot").write_text(
        'digraph g {\ns0 [label="idle__on"];\ns1 [label="crash__on"];\n'
        's0 -> s1 [label="a:0.25"];\ns0 -> s0 [label="a:0.75"];\ns1 -> s1 [label="a:1.0"];\n'
        '__start0 [label="", shape=none];\n__start0 -> s0 [label=""];\n}\n'
    )
    random.seed(1)
    sul = AutomatonSUL(load_automaton_from_file("aalpy.dot", "mdp"))
    question = spec('Pmax=? [ "idle" & ("on" U<=2 "crash") ]')
    low, high = probbbc.run(question, sul, inputs=["a"], overrides={"statistics.confidence": 0.999}).interval
    assert low < 1 - 0.75**2 < high < low + 0.25


def test_a_sul_gets_post_after_every_pre():
    class Counter(SUL):
        calls = ""

        def pre(self):
            self.calls += "("

        def step(self, letter):
            assert letter == 1 and self.calls.endswith("(")
            return "crash"

        def post(self):
            self.calls += ")"

    sul = Counter()
    result = probbbc.run(spec(MEASURES), sul, inputs=[1])
    assert sul.calls == "()" * result.json["resets"]
    assert result.json["shortest_trace"]["start"] == "start"


class Printer:
    """Jams on one size in one mode."""

    Mode = enum.Enum("Mode", ["draft", "best"])

    def reset(self):
        return "idle"

    def step(self, name, size=None, mode=None, title=None):
        is_bad = (name, size) == ("print", 37) and mode in (self.Mode.best, "best") and title == 'a "b"'
        return "crash" if is_bad else "idle"


def test_values_reach_the_object_as_they_were_given():
    values = {"print": {"size": range(1, 61), "mode": Printer.Mode, "title": ["7", 'a "b"']}}
    result = probbbc.run({"never": ["crash"]}, Printer(), inputs=["feed", "print"], values=values)
    assert list(result.shortest_trace.inputs) == [r'print size=37 mode=best title="a \"b\""']


def test_values_can_come_from_the_spec():
    values = {"size": "1..60", "mode": ["best"], "title": ['a "b"']}
    result = probbbc.run(spec(FAILS, inputs=[{"name": "print", "values": values}]), Printer())
    assert result.shortest_trace.inputs[0].startswith("print size=37 ")


@pytest.mark.parametrize("values", [{"scan": {"n": [1]}}, {"print": [1]}, {"print": {"n": "1..5"}}])
def test_bad_values_are_refused(values):
    with pytest.raises(probbbc.Error, match="values"):
        probbbc.run(spec(FAILS), Printer(), inputs=["print"], values=values)
