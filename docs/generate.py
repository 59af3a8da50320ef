"""Write the parts of the docs that come from the code or the benchmarks: api.md, and the tables between marks.

Run it with ``make docs``. A test fails while the docs differ from what it would write.
"""

import ast
import csv
import inspect
import re
import textwrap
import tomllib
from collections.abc import Iterator, Sequence
from dataclasses import is_dataclass
from importlib import import_module
from pathlib import Path
from typing import Literal, get_args, get_origin

from union_torch import registry
from union_torch.config import settings

FOLDER = Path(__file__).parent
PACKAGES = ["", ".nn", ".functional", ".systems", ".decoding", ".data", ".evaluation", ".training"]
MACHINE = ("hardware", "torch", "triton", "billion_multiply_adds", "gigabytes")
GAINS = (
    "rooms",
    "arrays",
    "front_ends",
    "models",
    "scorers",
    "compensations",
    "masks",
    "training",
    "adaptation",
    "english",
)
HEADINGS = tomllib.loads((FOLDER / "headings.toml").read_text("utf-8"))
METHODS = {f"{methods.kind}s": methods for methods in registry.ALL}


def pages() -> dict[Path, str]:
    """What each page should hold."""
    marked = re.compile(r"(<!-- ([a-z_ ]+) -->\n).*?(<!-- end -->)", re.DOTALL)
    found = {
        path: marked.sub(
            lambda match: f"{match[1]}\n{_marked_table(match[2]).strip()}\n\n{match[3]}", path.read_text("utf-8")
        )
        for path in FOLDER.glob("*/*.md")
    }
    return found | {FOLDER / "reference" / "api.md": "\n\n".join(_reference()) + "\n"}


def _marked_table(name: str) -> str:
    if name.startswith("table "):
        return _measured(*name.split()[1:])
    if name == "gains":
        return _gains()
    if name == "settings":
        return _table(["Setting", "Default", "Meaning"], [_setting(*item) for item in settings()])
    return _methods(METHODS[name])


def _methods(methods: registry.Registry) -> str:
    """The recommended ones, and then the others, folded away."""
    text = ""
    for standing in registry.Standing:
        entries = [entry for entry in methods.entries(everything=True) if entry.standing is standing]
        rows = [(f"`{entry.name}`", entry.help, entry.needs_in_words) for entry in entries]
        columns = 3 if any(entry.needs for entry in entries) else 2
        table = _table(
            [standing.value.capitalize(), "What it does", "Needs"][:columns], [row[:columns] for row in rows]
        )
        if standing is registry.Standing.RECOMMENDED:
            text += table
        elif entries:
            summary = f"{standing.value.capitalize()}: {', '.join(entry.name for entry in entries)}"
            text += f'\n<details markdown="1">\n<summary>{summary}</summary>\n\n{table}\n</details>\n'
    return text


def _results(name: str) -> list[dict[str, str]]:
    with (FOLDER.parent / "benchmarks" / "results" / f"{name}.csv").open(encoding="utf-8-sig") as file:
        return list(csv.DictReader(file))


def _measured(name: str, turned: str = "") -> str:
    """A benchmark's results, without the columns that describe the machine."""
    rows = _results(name)
    columns = [column for column in rows[0] if column not in MACHINE]
    plain = HEADINGS["all"] | HEADINGS.get(name, {})
    cells = [[plain.get(own, (own[0].upper() + own[1:]).replace("_", " ")) for own in columns]]
    cells += [[plain.get(row[column], row[column]) for column in columns] for row in rows]
    header, *body = zip(*cells, strict=True) if turned else cells
    return _table(header, body)


def _gains() -> str:
    lines = []
    for row in (row for group in GAINS for row in _results(f"gains_{group}")):
        first = row["method"] == row["baseline"]
        change = ["", ""] if first else [row["errors_removed"].lstrip("'") or "It adds errors", row["cost"]]
        lines.append([row["condition"] * first, row["method"], row["word_errors"], *change])
    return _table(["Condition", "Method", "Word errors, %", "Errors removed, %", "Time, over the baseline's"], lines)


def _setting(name: str, field) -> tuple[str, str, str]:
    choices = get_args(field.type) if get_origin(field.type) is Literal else ()
    meaning = field.metadata["description"] + (f": {', '.join(f'`{choice}`' for choice in choices)}" if choices else "")
    return (
        f"`{name}`",
        "null" if field.default is None else str(field.default).lower(),
        meaning[0].upper() + meaning[1:],
    )


def _table(header: Sequence[str], rows: Sequence[Sequence[str]]) -> str:
    return "".join(f"| {' | '.join(row)} |\n" for row in (header, ["---"] * len(header), *rows))


def _reference() -> Iterator[str]:
    yield "# API reference\n\nEvery public name, from its docstring. `make docs` writes this page."
    modules = [import_module(f"union_torch{package}") for package in PACKAGES]
    yield "\n".join(f"- [`{module.__name__}`](#{module.__name__.replace('.', '')})" for module in modules)
    public = [getattr(module, name) for module in modules for name in module.__all__]
    written = set()
    for module in modules:
        yield f"## {module.__name__}\n\n{_markdown(module.__doc__)}"
        for item in (getattr(module, name) for name in module.__all__):
            if not inspect.ismodule(item) and item not in written:
                written.add(item)
                yield from _entry(item, public)


def _entry(item, public: list) -> Iterator[str]:
    node = _parse(item)
    if not ast.get_docstring(node):
        raise ValueError(f"{item.__name__} is public, but has no docstring")
    yield f"### {item.__name__}"
    if not inspect.isclass(item):
        yield f"```py\n{_signature(item.__name__, node)}\n```\n\n{_markdown(ast.get_docstring(node))}"
        return
    ours = [base for base in item.__mro__ if base.__module__.startswith("union_torch")]
    bodies = [_parse(base).body for base in ours]
    fields = [
        ast.unparse(line.target)
        + (f"={_unparse(line.value)}" if isinstance(line.value, ast.Constant | ast.Attribute) else "")
        for line in node.body
        if isinstance(line, ast.AnnAssign) and (is_dataclass(item) or issubclass(item, tuple))
        if not ast.unparse(line.target).startswith("_")
    ]
    makers = [line for body in bodies for line in body if getattr(line, "name", "") == "__init__"]
    heading = _signature(item.__name__, makers[0]) if makers else f"{item.__name__}({', '.join(fields)})"
    bases = "".join(f" Extends `{base.__name__}`." for base in ours[1:2] if base in public)
    yield f"```py\n{_wrapped(heading)}\n```\n\n{_markdown(ast.get_docstring(node))}" + (
        f"\n\n{bases[1:]}" * bool(bases)
    )
    shown = set()
    for base, body in zip(ours, bodies, strict=True):
        if base is not item and base in public:
            break
        for line in body:
            name = getattr(line, "name", "_")
            if (name == "__call__" or name[0] != "_") and name not in shown and (text := ast.get_docstring(line)):
                shown.add(name)
                attribute = any("property" in ast.unparse(decorator) for decorator in line.decorator_list)
                member = name if attribute else _signature(name, line, wrap=False)
                yield f"**`{item.__name__}.{member}`**: {_markdown(text)}"


def _parse(item) -> ast.AST:
    return ast.parse(textwrap.dedent(inspect.getsource(item))).body[0]


def _signature(name: str, node: ast.FunctionDef, wrap: bool = True) -> str:
    for argument in ast.walk(node.args):
        if isinstance(argument, ast.arg):
            argument.annotation = None
    text = f"{name}({re.sub(r'^(self|cls)(, |$)', '', _unparse(node.args))})"
    return _wrapped(text) if wrap else text


def _unparse(node: ast.AST) -> str:
    """With each role written as the method that has it."""
    return re.sub(r"\broles\.(\w+)", lambda match: repr(getattr(registry.roles, match[1])), ast.unparse(node))


def _wrapped(signature: str) -> str:
    return textwrap.fill(" ".join(signature.split()), 116, subsequent_indent="    ", break_on_hyphens=False)


def _markdown(docstring: str) -> str:
    """Turn roles into code, and the sections of a Google-style docstring into lists."""
    text = re.sub(r":\w+:`(?:~[\w.]*\.)?([\w.]+)`", r"`\1`", docstring).replace("``", "`")
    text = re.sub(r"\n {8}", " ", text)
    text = re.sub(r"^(Args|Attributes|Returns):\n", r"\1:\n\n", text, flags=re.MULTILINE)
    return re.sub(r"^ {4}", "", re.sub(r"^ {4}(\w+): ", r"- `\1`: ", text, flags=re.MULTILINE), flags=re.MULTILINE)


if __name__ == "__main__":
    for path, text in pages().items():
        path.write_text(text, "utf-8")
