"""Adds a run's summary to the report of a failed test, so that any `assert` shows the example."""

import traceback
from collections.abc import Generator, Iterator
from typing import Any

import pytest

from ._result import Result, observers

# How far into lists and dicts results are looked for, and how many items of each.
DEPTH = 2
MOST_ITEMS = 1000

# The results of the test under way. It may have kept none, as in `assert all(run(it) for it in ...)`.
_made: list[Result] = []


def pytest_configure() -> None:
    observers.append(_made.append)


def pytest_unconfigure() -> None:
    observers.remove(_made.append)


def pytest_runtest_logfinish() -> None:
    _made.clear()


# The hook's old form, since pytest loads this plugin wherever the package is installed, in any version.
@pytest.hookimpl(hookwrapper=True)
def pytest_runtest_makereport(call: "pytest.CallInfo[None]") -> Generator[None, Any, None]:
    report = (yield).get_result()
    if not report.failed or call.excinfo is None or not hasattr(report.longrepr, "addsection"):
        return
    # A rewritten `assert` keeps its operands in local variables, and a fixture's result is one too.
    frames = traceback.walk_tb(call.excinfo.tb)
    values = [value for frame, _ in frames for value in list(frame.f_locals.values())]
    results = [it for value in values for it in _results_in(value, DEPTH)]
    results += [it for it in _made if not it.passed]
    for summary in dict.fromkeys(it.summary for it in results):
        if summary not in str(call.excinfo.value):
            report.longrepr.addsection("probbbc", summary)
    headline = next((it.headline for it in results if it.headline), None)
    crash = getattr(report.longrepr, "reprcrash", None)
    # The first line of this message is the test's line in the short summary.
    if headline and crash is not None and isinstance(call.excinfo.value, AssertionError):
        crash.message = f"{headline}\n{crash.message}"


def _results_in(value: Any, depth: int) -> Iterator[Result]:
    """Looks only at exact types, as any other object may run code of its own."""
    if type(value) is Result:
        yield value
    elif depth > 0 and type(value) in (list, tuple, dict):
        items = value.values() if type(value) is dict else value
        for item in list(items)[:MOST_ITEMS]:
            yield from _results_in(item, depth - 1)
