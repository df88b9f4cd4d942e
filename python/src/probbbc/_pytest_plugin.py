"""Adds a result's summary to the report of a failed test, so that a plain `assert` shows the recipe."""

import traceback
from collections.abc import Generator
from typing import Any

import pytest

from ._result import Result


# The hook's old form, since pytest loads this plugin wherever the package is installed, in any version.
@pytest.hookimpl(hookwrapper=True)
def pytest_runtest_makereport(call: "pytest.CallInfo[None]") -> Generator[None, Any, None]:
    report = (yield).get_result()
    if not report.failed or call.excinfo is None or not hasattr(report.longrepr, "addsection"):
        return
    # A rewritten `assert` keeps its operands in local variables, so this finds results without a name too.
    frames = traceback.walk_tb(call.excinfo.tb)
    values = (value for frame, _ in frames for value in list(frame.f_locals.values()))
    for summary in dict.fromkeys(value.summary for value in values if type(value) is Result):
        if summary not in str(call.excinfo.value):
            report.longrepr.addsection("probbbc", summary)
