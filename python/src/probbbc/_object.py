"""A user's object as a target: it takes the names of inputs, and answers with lines of propositions."""

import json
import re
import traceback
from collections import Counter
from collections.abc import Callable, Iterable, Mapping
from enum import Enum, Flag
from typing import Any, Protocol

from ._result import BAD_INPUT, Error

# An error's message shows this many of the latest inputs.
INPUTS_SHOWN = 30
# One value at the end of a request, as in `step dump n=60` or `step say text="a b"`.
VALUE = re.compile(r' (\w+)=("(?:[^"\\]|\\.)*"|[^\s"]+)')

ValueSets = Mapping[str, Iterable[object]]


class Target(Protocol):
    """An object whose methods return the propositions that now hold."""

    def reset(self) -> object: ...

    @property
    def step(self) -> Callable[..., object]:
        """Takes an input, and its values as keyword arguments."""


class Sul(Protocol):
    """AALpy's system under learning."""

    def pre(self) -> object: ...

    def step(self, letter: Any, /) -> object: ...

    def post(self) -> object: ...


class SulTarget:
    """Gives an AALpy SUL the methods of a target."""

    def __init__(self, sul: Sul) -> None:
        self._sul = sul
        self._needs_post = False

    def reset(self) -> list[str]:
        self.close()
        self._needs_post = True
        output = self._sul.pre()
        if output is None:
            # `AutomatonSUL.pre` returns nothing, though the initial state of an MDP, a Moore machine or a DFA
            # has an output. Mealy machines have none, and begin with "start" as they do in a DOT file.
            state = getattr(getattr(self._sul, "automaton", None), "initial_state", None)
            output = getattr(state, "output", getattr(state, "is_accepting", "start"))
        return self._propositions(output)

    def step(self, letter: object, **values: object) -> list[str]:
        return self._propositions(self._sul.step(letter, **values))

    def close(self) -> None:
        if self._needs_post:
            self._needs_post = False
            self._sul.post()

    @staticmethod
    def _propositions(output: object) -> list[str]:
        """Reads an output as probbbc reads a label in AALpy's DOT files, so that one property fits both."""
        return ["_".join(part.split()) for name in output_names(output) for part in name.split("__")]


class BadOutputError(Error):
    """The object returned something that names no propositions. This is never an observation."""


def output_names(output: object) -> list[str]:
    if output is None:
        return []
    if isinstance(output, Flag):
        return [_name(member) for member in output]
    if isinstance(output, Enum | str | int):
        return [_name(output)]
    if isinstance(output, list | tuple | set | frozenset):
        return [name for item in output for name in output_names(item)]
    raise BadOutputError(
        f"the target returned {output!r:.80}; return the names of the propositions that hold, "
        "as a string or a set of strings",
        BAD_INPUT,
    )


def _name(value: object) -> str:
    if isinstance(value, Enum):
        return value.value if isinstance(value.value, str) else value.name
    return str(value)


def named_inputs(inputs: Iterable[object]) -> dict[str, object]:
    """From each input's name to the value that `step` gets."""
    if isinstance(inputs, str):
        raise Error(f"`inputs` is one string; give a list, such as [{inputs!r:.80}]", BAD_INPUT)
    if isinstance(inputs, Mapping):
        pairs = [(_name(name), value) for name, value in inputs.items()]
    else:
        pairs = [(_name(value), value) for value in inputs]
    if isinstance(inputs, set | frozenset):
        # A set's order differs between processes, and a seed would then not repeat a run.
        pairs.sort(key=lambda pair: pair[0])
    for name, count in Counter(name for name, _ in pairs).items():
        if count > 1:
            raise Error(f"two inputs are called {name!r:.80}; give a dict from names to inputs", BAD_INPUT)
    return dict(pairs)


class Values:
    """The values that inputs take: as a spec declares them, and as the objects that `step` gets."""

    def __init__(self, values: Mapping[Any, ValueSets], inputs: Mapping[str, object]) -> None:
        self._declared: dict[str, dict[str, object]] = {}
        self._objects: dict[tuple[str, str], dict[str, object]] = {}
        for key, sets in values.items():
            name = _name(key)
            if name not in inputs or not isinstance(sets, Mapping):
                raise Error(
                    f"`values` must map inputs to their values, as in {{'dump': {{'n': range(1, 201)}}}}, "
                    f"and has {name!r:.80}; the inputs are {list(inputs)!r:.200}",
                    BAD_INPUT,
                )
            self._declared[name] = {it: self._declare(name, it, members) for it, members in sets.items()}

    def _declare(self, input_name: str, name: str, members: Iterable[object]) -> object:
        if isinstance(members, range) and members.step == 1 and members:
            return f"{members.start}..{members.stop - 1}"
        if isinstance(members, str) or not isinstance(members, Iterable):
            raise Error(f"the values of `{name}` are {members!r:.80}; give a range or a list", BAD_INPUT)
        pairs = [(_name(member), member) for member in members]
        if isinstance(members, set | frozenset):
            pairs.sort(key=lambda pair: pair[0])
        self._objects[input_name, name] = dict(pairs)
        return [text for text, _ in pairs]

    def entry(self, name: str) -> object:
        """What a `process` target has for the input in `inputs`."""
        return {"name": name, "values": self._declared[name]} if name in self._declared else name

    def read(self, request: str, valued: Iterable[str]) -> tuple[str, dict[str, object]]:
        """The input that `request` names, and its values. Those of a spec become numbers if they can."""
        for name in sorted(valued, key=len, reverse=True):
            rest = request.removeprefix(name)
            if request.startswith(f"{name} ") and not VALUE.sub("", rest):
                texts = {it: json.loads(text) if text[0] == '"' else text for it, text in VALUE.findall(rest)}
                objects = {it: self._objects.get((name, it)) for it in texts}
                return name, {
                    it: known[texts[it]] if known else _number(texts[it]) for it, known in objects.items()
                }
        return request, {}


def _number(text: str) -> object:
    if re.fullmatch(r"-?[0-9]+|0x[0-9a-f]+", text):
        return int(text, 16 if text.startswith("0x") else 10)
    return float(text) if re.fullmatch(r"-?[0-9]+(\.[0-9]+|(\.[0-9]+)?e-?[0-9]+)", text) else text


class Responder:
    """Answers the requests of the line protocol by calling the object."""

    def __init__(
        self,
        target: Target | Sul,
        inputs: Mapping[str, object],
        read: Callable[[str], tuple[str, dict[str, object]]],
        on_exception: str | None,
    ) -> None:
        if on_exception is not None and str(on_exception).split() != [on_exception]:
            raise Error('`on_exception` names a proposition: give one word, such as "crash"', BAD_INPUT)
        self._target = _as_target(target)
        self._inputs = inputs
        self._read = read
        self._on_exception = on_exception
        self._trace: list[str] = []
        self._has_raised = False
        self.first_exception = ""
        """The traceback of the first exception that became an observation."""

    def answer(self, request: str) -> str:
        """The reply to `reset` or `step INPUT`."""
        try:
            if request == "reset":
                self._trace, self._has_raised = [], False
                return _line(self._target.reset())
            return self._step(request.removeprefix("step "))
        except BadOutputError:
            raise
        # Left alone, a `sys.exit(0)` in the object would end a script as if all was well.
        except (Exception, SystemExit) as error:
            if request == "reset":
                raise Error(f"the target's reset raised {error!r}") from error
            if self._on_exception is None:
                raise Error(
                    f"the target raised {error!r} after: {self._latest_inputs()}\n"
                    'To search for exceptions, make them a proposition with on_exception="crash".'
                ) from error
            self._has_raised = True
            self.first_exception = self.first_exception or _users_traceback(error)
            return self._on_exception

    def close(self) -> None:
        """Ends the last trace, as an AALpy SUL expects."""
        if isinstance(self._target, SulTarget):
            self._target.close()

    def _step(self, request: str) -> str:
        # The observation of an exception is final: the object gets no more steps until it is reset.
        if self._has_raised and self._on_exception is not None:
            return self._on_exception
        self._trace.append(request)
        name, values = self._read(request)
        return _line(self._target.step(self._inputs.get(name, name), **values))

    def _latest_inputs(self) -> str:
        return ", ".join(
            ["..." if len(self._trace) > INPUTS_SHOWN else "reset", *self._trace[-INPUTS_SHOWN:]]
        )


def _users_traceback(error: BaseException) -> str:
    """The traceback of `error`, without the frames of this file."""
    frames = error.__traceback__
    while frames is not None and frames.tb_frame.f_code.co_filename == __file__:
        frames = frames.tb_next
    return "".join(traceback.format_exception(type(error), error, frames))


def _as_target(target: Any) -> Target:
    def has(*methods: str) -> bool:
        return not isinstance(target, type) and all(callable(getattr(target, name, None)) for name in methods)

    if has("pre", "step", "post"):
        return SulTarget(target)
    if has("reset", "step"):
        plain: Target = target
        return plain
    raise Error(
        f"{target!r:.80} is no target; give an instance with reset() and step(input), or an AALpy SUL. "
        "For a daemon's target, use Client.submit",
        BAD_INPUT,
    )


def _line(output: object) -> str:
    return " ".join(word for name in output_names(output) for word in name.split())
