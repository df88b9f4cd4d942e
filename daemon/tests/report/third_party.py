"""Reads a run's files with other people's libraries, and prints what they find as JSON."""

import json
import re
import sys
from pathlib import Path
from xml.etree import ElementTree


def aalpy(path, goal, steps):
    """The greatest probability of the goal within so many steps, and the names."""
    from aalpy.utils import load_automaton_from_file

    def decoded(name):
        return re.sub(r"&#(\d+);", lambda entity: chr(int(entity[1])), name)

    def best(state):
        moves = state.transitions.values()
        return max(sum(chance * values[target] for target, chance in move) for move in moves)

    model = load_automaton_from_file(path, "mdp")
    goals = {state for state in model.states if goal in state.output.split("__")}
    values = {state: float(state in goals) for state in model.states}
    for _ in range(int(steps)):
        values = {state: 1.0 if state in goals else best(state) for state in model.states}
    return {
        "value": values[model.initial_state],
        "states": len(model.states),
        "inputs": sorted({decoded(name) for state in model.states for name in state.transitions}),
        "outputs": sorted({" ".join(map(decoded, s.output.strip().split("__"))) for s in model.states}),
    }


def storm(path, formula):
    import stormpy

    program = stormpy.parse_prism_program(path)
    [query] = stormpy.parse_properties(formula, program)
    options = stormpy.BuilderOptions(build_full=True)
    options.set_build_state_valuations()
    model = stormpy.build_model(program, options=options)
    result = stormpy.model_checking(model, query)
    weights = dict(re.findall(r"^//   s=(\d+): (.*)$", Path(path).read_text(), re.MULTILINE))

    def weight(state):
        number = re.search(r"\d+", model.state_valuations.to_string(state))[0]
        return float(weights[number]) if weights else 1.0

    return {
        "value": sum(weight(state) * float(result[state]) for state in model.initial_states),
        "states": model.nr_states,
        "starts": len(model.initial_states),
    }


def junit(path):
    suite = ElementTree.parse(path).find("testsuite")
    [case] = suite.findall("testcase")
    return {
        "counts": [int(suite.get(name)) for name in ("tests", "failures", "errors")],
        "name": case.get("name"),
        "properties": {item.get("name"): item.get("value") for item in suite.iter("property")},
        "problem": [f"{it.tag} {it.get('type')}: {it.get('message')}" for it in case if it.get("type")],
        "summary": case.findtext("system-out"),
    }


print(json.dumps({"aalpy": aalpy, "storm": storm, "junit": junit}[sys.argv[1]](*sys.argv[2:])))
