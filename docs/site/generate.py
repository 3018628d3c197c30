"""Writes the pages of the reference that come from the code: the commands, the Python API and the refused pairs.

`make docs` runs this.
The pages are committed too, so that they can be read as plain files. A test keeps them current.
"""

import inspect
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

import griffe
import typer

import saddlenet
from saddlenet.cli.app import app
from saddlenet.scenario.combinations import manual_table
from saddlenet.studies.compare import Comparison
from saddlenet.studies.sweeps.sweep import Sweep

REFERENCE = Path(__file__).parent.parent / "reference"
FUNCTIONS = (
    "run",
    "start",
    "from_cvxpy",
    "solve",
    "resume",
    "replay",
    "load",
    "compare",
    "sweep",
    "margin",
    "linearise",
    "certify",
    "tune",
    "verify",
)
CLASSES = (
    saddlenet.Scenario,
    saddlenet.Function,
    saddlenet.Result,
    saddlenet.Live,
    Comparison,
    Sweep,
    saddlenet.ScenarioError,
    saddlenet.RunEnded,
)


def one_line(text: str) -> str:
    """Return text for a table's cell. What lies outside backticks must not be read as Markdown."""
    parts = " ".join(text.split()).split("`")
    parts[::2] = [re.sub(r"([\[*<$])", r"\\\1", part) for part in parts[::2]]
    return "`".join(parts).replace("|", r"\|")


def table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    return "\n".join(f"| {' | '.join(row)} |" for row in (header, ["---"] * len(header), *rows))


def option_row(parameter: Any) -> tuple[str, str]:
    if parameter.param_type_name == "argument":
        return one_line(f"`{parameter.metavar}`"), one_line(parameter.help or "")
    written = ", ".join(parameter.opts)
    meaning = parameter.help or ""
    if not parameter.is_flag:
        written += f" {parameter.metavar or 'TEXT'}"
        if parameter.default is not None:
            meaning += f" The default is {parameter.default}."
    return one_line(f"`{written}`"), one_line(meaning)


def command_section(name: str, command: Any) -> str:
    description, _, example = inspect.cleandoc(command.help).partition("\b\nExample:\n")
    parts = [f"## {name}", *map(one_line, description.strip().split("\n\n"))]
    if example:
        parts.append(f"```text\n{inspect.cleandoc(example)}\n```")
    return "\n\n".join([*parts, table(("Argument or option", "Meaning"), map(option_row, command.params))])


def commands_page() -> str:
    group: Any = typer.main.get_command(app)
    commands = group.commands
    opening = (
        "# Commands\n\nThis page is made from the help of each command, which `saddlenet COMMAND --help` also prints. "
        "[Results](results.md) lists the exit statuses."
    )
    return "\n\n".join([opening, *(command_section(name, command) for name, command in commands.items())]) + "\n"


def docstring_parts(documented: object) -> Iterator[str]:
    """Yield the parts of a docstring in Google's style, as Markdown."""
    for section in griffe.Docstring(inspect.getdoc(documented) or "").parse("google", warnings=False):
        kind, value = section.kind.value, section.value
        if kind == "text":
            yield from map(one_line, value.split("\n\n"))
        elif kind in ("parameters", "attributes"):
            title = "Argument" if kind == "parameters" else "Attribute"
            yield table((title, "Meaning"), [(f"`{each.name}`", one_line(each.description)) for each in value])
        elif kind == "returns":
            lines = [f"{each.name}: {each.description}" if each.name else each.description for each in value]
            yield f"**Returns.** {one_line(' '.join(lines))}"
        elif kind == "raises":
            yield from (f"**Raises `{each.annotation}`.** {one_line(each.description)}" for each in value)
        elif kind == "admonition" and value.contents.startswith(">>>"):
            yield f"```pycon\n{value.contents}\n```"
        else:
            raise ValueError(f"the docstring of {documented} has a section of a kind that is not known: {kind}")


def signature_of(name: str, function: Callable[..., Any]) -> str:
    """Return a call with its arguments and their defaults, without the types."""
    parameters = [each for each in inspect.signature(function).parameters.values() if each.name != "self"]
    bare = inspect.Signature([each.replace(annotation=each.empty) for each in parameters])
    return f"```text\n{name}{bare}\n```"


def released_members(kind: type) -> list[str]:
    """Return the names of a class's members that programs may rely on. Its other members are the project's own."""
    if kind is saddlenet.Live:
        return ["set", "advance", "close"]
    lines = (REFERENCE.parent.parent / "tests/released.txt").read_text(encoding="utf-8").splitlines()
    names = {found[1] for line in lines if (found := re.match(rf"attribute {kind.__name__}\.(\w+)$", line))}
    return sorted(names)


def class_section(kind: Any) -> str:
    parts = [f"## {kind.__name__}"]
    if kind in (saddlenet.Scenario, saddlenet.Function):
        parts.append(signature_of(f"saddlenet.{kind.__name__}", kind.__init__))
    parts += docstring_parts(kind)
    members = {name: getattr(kind, name, None) for name in released_members(kind)}
    properties = {name: each for name, each in members.items() if each is not None and not callable(each)}
    if properties:
        rows = [(f"`{name}`", one_line(inspect.getdoc(each) or "")) for name, each in properties.items()]
        parts.append(table(("Property", "Meaning"), rows))
    for name, method in members.items():
        if callable(method):
            parts += [f"### {kind.__name__}.{name}", signature_of(name, method), *docstring_parts(method)]
    return "\n\n".join(parts)


def python_page() -> str:
    parts = [
        "# Python API\n\nThis page is made from the docstrings, which `help(saddlenet.run)` and the like also show. "
        "It has the whole public API. [Use it from Python](../guides/python.md) is the guide."
    ]
    for name in FUNCTIONS:
        function = getattr(saddlenet, name)
        parts += [f"## {name}", signature_of(f"saddlenet.{name}", function), *docstring_parts(function)]
    return "\n\n".join([*parts, *map(class_section, CLASSES)]) + "\n"


def combinations_page() -> str:
    return (
        "# Features that cannot be combined\n\n"
        "Nearly every feature of saddlenet works with every other. The pairs below do not. Each is refused before the "
        f"run starts, with the message in the last column.\n\n{manual_table()}"
    )


PAGES = {"commands.md": commands_page, "python.md": python_page, "combinations.md": combinations_page}

if __name__ == "__main__":
    for file_name, make in PAGES.items():
        (REFERENCE / file_name).write_text(make(), encoding="utf-8")
