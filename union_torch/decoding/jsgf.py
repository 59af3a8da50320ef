"""Reading the JSpeech Grammar Format (JSGF) into a tree of expansions."""

import codecs
import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cache
from itertools import groupby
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

    _HEADER.2: /#JSGF[^\s;<\/]*([ \t]+(?!(public|grammar|import)\b)[^\s;<\/]+)*(\s*;)?/i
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
ANY_SPEECH = "[unk]"  # The word that stands for it, as in Vosk.
_HASH_COMMENT = re.compile(r"#+[ \t]*[^\W\d]")
_JAVA_NAMES = {"JIS": "iso2022_jp"}
_AS_SAVED = {"iso8859-1": "cp1252"}  # Editors save its superset under its name.


class Phrase(NamedTuple):
    """Words as they were typed, and where, for messages."""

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


def is_text(source: str) -> bool:
    """Whether it is a grammar, and not the name of a file."""
    return source.lstrip("\ufeff \t\r\n")[:5].upper() == "#JSGF" or bool(re.search(r"\n|>\s*=", source))


def as_declared(data: bytes, name: str) -> str | None:
    """The text in the encoding that its header declares. Editors save UTF-8 whatever that says, so it comes first."""
    if not (header := re.search(rb"(?im)^[ \t]*#JSGF[ \t]+V[\d.]+[ \t]+([\w.:-]+)", data)):
        return None
    encoding = header[1].decode()
    if b"\x1b" not in data:  # The escapes of ISO 2022 would pass for UTF-8.
        with suppress(UnicodeDecodeError):
            return data.decode("utf-8-sig")
    try:
        known = codecs.lookup(_JAVA_NAMES.get(encoding.upper(), encoding)).name
        return None if known in ("utf-8", "ascii") else data.decode(_AS_SAVED.get(known, known))
    except LookupError:
        if re.fullmatch("[a-z]{2}([-_][A-Z]{2})?", encoding):  # A language, with no encoding before it.
            return None
        raise ValueError(f"{name} declares the unknown encoding {encoding[:40]}; save it as UTF-8") from None
    except UnicodeError:
        raise ValueError(f"{name} declares the encoding {encoding}, but is not in it; save it as UTF-8") from None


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
    reader, public = _Reader(name, own, text), []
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
    rules.setdefault("GARBAGE", Choice(((1, (Phrase(ANY_SPEECH, name),)), (1, ()))))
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

    def __init__(self, name: str, grammar: str, text: str) -> None:
        self._name = name
        self._text = text
        self._prefixes = f"{grammar}.", f"{grammar.rpartition('.')[2]}."
        self.references = list[Reference]()

    def origin(self, token: Any) -> str:
        return f"{self._name}, line {token.line}"

    def reference(self, token: Any) -> Reference:
        return Reference(
            token[1:-1].removeprefix(self._prefixes[0]).removeprefix(self._prefixes[1]), self.origin(token)
        )

    def read(self, tree: Any) -> Expansion:
        """From the leaves up, so that brackets of any depth need no recursion."""
        made: dict[int, Any] = {}
        for own in tree.iter_subtrees():
            made[id(own)] = self._make(own.data, *(made.get(id(child), child) for child in own.children))
        return made[id(tree)]

    def _make(self, kind: str, first: Any, *rest: Any) -> Any:
        match kind:
            case "word" if _HASH_COMMENT.match(self._text, first.start_pos):
                raise ValueError(
                    f"{self.origin(first)}: in JSGF a comment begins with //, not #; if the # is said, put it in quotes"
                )
            case "word":
                return Phrase(_unescaped(first[1:-1]) if first.type == "QUOTED" else str(first), self.origin(first))
            case "reference":
                self.references.append(self.reference(first))
                return self.references[-1]
            case "choice":
                return Choice((first, *rest))
            case "branch":
                return self._weight(first), _joined(rest)
            case "tagged":
                return Tagged(first, self._tag(rest[0]))
        if kind == "optional" and (origin := _names_any_speech(first)):
            first = Phrase(ANY_SPEECH, origin)
        item = first if kind == "optional" else Repeat(first)
        return item if kind == "plus" else Choice(((1, (item,)), (1, ())))

    def _weight(self, token: Any) -> float:
        value = 1.0 if token is None else float(token.strip("/ \tf"))
        if value == float("inf"):
            raise ValueError(f"{self.origin(token)}: the weight {token[:40]} is too large")
        return value

    def _tag(self, token: Any) -> str:
        if len(re.findall(r"(?<!\\)\{", token)) > token.count("}"):
            raise ValueError(
                f"{self.origin(token)}: the tag {token[:60]!r} holds a '{{'; is a '}}' missing before that? "
                "If not, write it as '\\{'"
            )
        return _unescaped(token[1:-1]).strip()


def _names_any_speech(choice: Choice) -> str | None:
    """Where it is, if it is what the brackets of ``[unk]`` hold."""
    match choice.branches:
        case [(_, [Phrase(text, origin)])] if f"[{text.lower()}]" == ANY_SPEECH:
            return origin
    return None


def _joined(items: Sequence[Any]) -> tuple[Expansion, ...]:
    """Neighbouring words of a line become one phrase, so that "$5 million" is read as a whole."""
    joined = list[Expansion]()
    for origin, run in groupby(items, lambda item: item.origin if isinstance(item, Phrase) else None):
        own = list(run)
        joined += own if origin is None else [Phrase(" ".join(item.text for item in own), origin)]
    return tuple(joined)


def _unescaped(text: str) -> str:
    return re.sub(r"\\(.)", r"\1", text, flags=re.DOTALL)
