"""Reading the JSpeech Grammar Format (JSGF) into a tree of expansions."""

import re
from dataclasses import dataclass
from functools import cache
from typing import Any, NamedTuple

_SYNTAX = r"""
    start: _HEADER? ("grammar" WORD ";")? (import_ | rule)*
    import_: "import" NAME ";"
    rule: [PUBLIC] NAME "=" choice ";"
    choice: branch ("|" branch)*
    branch: [WEIGHT] item+
    ?item: (WORD | QUOTED) -> word
        | NAME -> reference
        | "(" choice ")"
        | "[" choice "]" -> optional
        | item "*" -> star
        | item "+" -> plus
        | item TAG -> tagged

    _HEADER.2: /#JSGF[^;]*;/i
    PUBLIC: "public"
    NAME: /<[^<>\s]+>/
    WORD: /[^\s=;|*+<>()\[\]{}\/"]+/
    QUOTED: /"(\\.|[^"\\\n])*"/
    TAG: /\{(\\.|[^}\\])*\}/s
    WEIGHT: /\/[ \t]*(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?f?[ \t]*\//
    %ignore /\s+/
    %ignore /\/\/[^\n]*/
    %ignore /\/\*.*?\*\//s
"""


class Phrase(NamedTuple):
    """A token as it was typed, and where, for messages."""

    text: str
    origin: str


class Reference(NamedTuple):
    rule: str
    origin: str


class Choice(NamedTuple):
    """Alternatives: each a weight and a sequence."""

    branches: tuple[tuple[float, tuple["Expansion", ...]], ...]


class Repeat(NamedTuple):
    """Once or more."""

    item: "Expansion"


class Tagged(NamedTuple):
    item: "Expansion"
    tag: str


Expansion = Phrase | Reference | Choice | Repeat | Tagged


@dataclass(frozen=True)
class Rules:
    """``root`` is the choice among the public rules."""

    root: Choice
    rules: dict[str, Expansion]


def parse(text: str, name: str) -> Rules:
    from lark import UnexpectedInput

    text = re.sub(r"\r\n?", "\n", text)
    try:
        statements = _parser().parse(text).children
    except UnexpectedInput as error:
        token = getattr(error, "token", None)
        found = "the end" if token is not None and token.type == "$END" else repr(str(token or error.char)[:40])  # type: ignore[attr-defined]
        hint = "; is a ';' missing before it?" if found in ("'='", "the end") else ""
        raise ValueError(f"{name}, line {error.line}: {found} was not expected here{hint}") from None
    own = next((str(token) for token in statements if isinstance(token, str)), "")
    reader, public = _Reader(name, own), []
    rules: dict[str, Expansion] = {"NULL": Choice(((1, ()),)), "VOID": Choice(())}
    for statement in (statement for statement in statements if not isinstance(statement, str)):
        if statement.data == "import_":
            raise ValueError(
                f"{reader.origin(statement.children[0])}: imports are not read; copy the rule into this file"
            )
        is_public, token, body = statement.children
        reference = reader.reference(token)
        if reference.rule in rules:
            raise ValueError(f"{reference.origin}: the rule <{reference.rule}> is already defined")
        rules[reference.rule] = reader.read(body)
        public += [(1.0, (reference,))] if is_public else []
    for rule, origin in reader.references:
        if rule not in rules:
            raise ValueError(f"{origin}: the rule <{rule}> is not defined")
    if not public:
        raise ValueError(f"{name} has no public rule; put 'public' before the one to recognise")
    return Rules(Choice(tuple(public)), rules)


@cache
def _parser() -> Any:
    from lark import Lark

    return Lark(_SYNTAX, parser="lalr", maybe_placeholders=True)


class _Reader:
    """Turns the parser's tree into expansions, and notes each rule that they refer to."""

    def __init__(self, name: str, grammar: str) -> None:
        self._name, self._prefixes, self.references = (
            name,
            (f"{grammar}.", f"{grammar.rpartition('.')[2]}."),
            list[Reference](),
        )

    def origin(self, token: Any) -> str:
        return f"{self._name}, line {token.line}"

    def reference(self, token: Any) -> Reference:
        return Reference(
            token[1:-1].removeprefix(self._prefixes[0]).removeprefix(self._prefixes[1]), self.origin(token)
        )

    def read(self, tree: Any) -> Expansion:
        first = tree.children[0]
        match tree.data:
            case "word":
                return Phrase(_unescaped(first[1:-1]) if first.type == "QUOTED" else str(first), self.origin(first))
            case "reference":
                self.references.append(self.reference(first))
                return self.references[-1]
            case "choice":
                return Choice(tuple(self._branch(*branch.children) for branch in tree.children))
            case "tagged":
                return Tagged(self.read(first), _unescaped(tree.children[1][1:-1]).strip())
        item = self.read(first) if tree.data == "optional" else Repeat(self.read(first))
        return item if tree.data == "plus" else Choice(((1, (item,)), (1, ())))

    def _branch(self, weight: Any, *items: Any) -> tuple[float, tuple[Expansion, ...]]:
        value = 1.0 if weight is None else float(weight.strip("/ \tf"))
        if value == float("inf"):
            raise ValueError(f"{self.origin(weight)}: the weight {weight[:40]} is too large")
        return value, tuple(map(self.read, items))


def _unescaped(text: str) -> str:
    return re.sub(r"\\(.)", r"\1", text, flags=re.DOTALL)
