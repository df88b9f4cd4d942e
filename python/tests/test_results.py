"""Only a pass is ever taken for one."""

import subprocess
import sys
from importlib import metadata, resources
from os import environ
from pathlib import Path

import probbbc
import pytest
from conftest import FAILS, MEASURES, PASSES, spec

MODEL = {"kind": "model", "path": "model.dot"}


@pytest.fixture(params=["local", "daemon"])
def run(request):
    if request.param == "local":
        return probbbc.run
    lab = request.getfixturevalue("lab")
    return lambda *arguments, **keywords: lab.submit(*arguments, **keywords).wait()


def test_a_pass_is_true(run):
    result = run(spec(PASSES, **MODEL))
    assert result and result.passed and result.verdict and result.verdict == "pass"
    result.assert_passed()


@pytest.mark.parametrize(
    ("property", "steps", "verdict", "message"),
    [
        (FAILS, 10_000, "fail", r"(?s)^FAIL: .crash. came.*Example.*connect.*send +-> crash"),
        (PASSES, 5, "inconclusive", r"(?s)undecided.*To do"),
        (MEASURES, 10_000, None, "no threshold"),
    ],
)
def test_anything_else_is_false(run, property, steps, verdict, message):
    result = run(spec(property, **MODEL), overrides={"search.max_steps": steps})
    assert result.verdict == verdict
    assert not result and not result.passed and not result.verdict
    with pytest.raises(AssertionError, match=message):
        result.assert_passed()


@pytest.mark.parametrize(("last", "verdict"), [(FAILS, "fail"), (PASSES, "pass")])
def test_several_properties_have_the_worst_verdict(run, last, verdict):
    result = run({"properties": {"a": MEASURES, "b": PASSES, "c": last}, "target": MODEL})
    assert result.verdict == verdict
    assert list(result.json["results"]) == ["a", "b", "c"]


def test_overrides_beat_the_environment_which_beats_the_spec(run, monkeypatch):
    monkeypatch.setenv("PROBBBC_SEARCH__SEED", "5")
    monkeypatch.setenv("PROBBBC_STATISTICS__CONFIDENCE", "0.9")
    result = run(spec(PASSES, **MODEL), overrides={"property": MEASURES, "statistics.confidence": 0.999})
    assert [result.json[key] for key in ("seed", "confidence", "property")] == [5, 0.999, MEASURES]
    assert result.interval[0] < 0.5 < result.interval[1]
    assert result.interval[0] < result.estimate < result.interval[1]


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "utf-32"])
def test_a_file_as_editors_save_it(run, encoding):
    Path("specs").mkdir()
    text = f"property = '{FAILS}'\n[target]\nkind = 'model'\npath = '../model.dot'\n[search]\nseed = 1\n"
    Path("specs/gate.toml").write_text(text, encoding, newline="\r\n")
    assert run("specs/gate.toml").json == run(spec(FAILS, **MODEL) | {"statistics": {}}).json


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ("missing.toml", "cannot read missing.toml"),
        (f"property = '{FAILS}'", "a file's path, or a dict"),
        (spec(FAILS, **MODEL) | {"search": {"sed": 1}}, "seed"),
        (spec(FAILS, **MODEL) | {"search": {"seed": None}}, "`search.seed`: a spec cannot hold None"),
        (spec('P<=0.1 [ F<=2 "crsh" ]', **MODEL), "crash"),
    ],
)
def test_a_mistake_is_an_error(run, given, message):
    with pytest.raises(probbbc.Error, match=message) as caught:
        run(given)
    assert caught.value.exit_code == 2


def test_pytest_shows_the_example_for_any_assertion():
    Path("test_user.py").write_text(
        "import probbbc\n"
        f"def test_unnamed(): assert probbbc.run({spec(FAILS, **MODEL)}).verdict == 'pass'\n"
        f"def test_figure():\n  result = probbbc.run({spec(MEASURES, **MODEL)})\n"
        "  assert result.estimate < 0.1\n"
        f"def test_method(): probbbc.run({spec(FAILS, **MODEL)}).assert_passed()\n"
        f"def test_all(): assert all(probbbc.run(it).passed for it in [{spec(FAILS, **MODEL)}])\n"
    )
    command = [sys.executable, "-m", "pytest", "-rf", "test_user.py"]
    report = subprocess.run(command, capture_output=True, text=True).stdout
    assert "4 failed" in report
    assert report.partition("short test summary")[0].count("Example  ") == 4, report
    assert 'test_user.py::test_all - FAIL: "crash" came' in report


def test_the_package_is_typed_and_has_the_version_of_the_program():
    assert (resources.files("probbbc") / "py.typed").is_file()
    version = subprocess.check_output([environ["PROBBBC"], "--version"], text=True).split()[1]
    assert metadata.version("probbbc") == version


def test_a_plain_gate_fails_with_its_shortest_trace(run):
    result = run({"never": ["crash"], "must_reach": ["online"], "search": {"seed": 1}, "target": MODEL})
    assert result.verdict == "fail" and result.bound is None and result.late_trace is None
    trace = result.shortest_trace
    assert (trace.start, trace.steps) == ("idle", [("connect", "online"), ("send", "crash")])
    assert trace.inputs == ["connect", "send"] and trace.is_shrunk
    assert 0 < trace.recurred[0] < trace.recurred[1]


def test_never_can_come_from_the_environment(run, monkeypatch):
    monkeypatch.setenv("PROBBBC_NEVER", "crash")
    assert run({"target": MODEL}).json["property"] == 'P<=0 [ F "crash" ]'
