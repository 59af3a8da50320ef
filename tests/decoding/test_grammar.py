import itertools
import math
import random

import pytest
import torch

from tests.helpers import mutations
from union_torch.decoding import BeamSearch, CompiledGrammar, Grammar, Lexicon, word_spans

LEXICON = Lexicon(("a", "b", "c"), 2, 1)
STRINGS = [string for size in range(5) for string in itertools.product("abc", repeat=size)]


def jsgf(rules):
    return f"#JSGF V1.0 UTF-8 en;\ngrammar com.example.test;\n{rules}"


def scores(graph, strings=STRINGS):
    """The graph's best weight for each string, when the frames allow only its states, with a pause before each word."""
    emissions = torch.full((len(strings), 13, LEXICON.num_columns), -math.inf)
    for row, string in zip(emissions, strings, strict=True):
        columns = [column for word in string for column in (6, *LEXICON.columns_of(LEXICON.indices[word]))]
        row[range(13), columns + [6] * (13 - len(columns))] = 0
    return BeamSearch(graph)(emissions)


def then(first, second):
    return {one + other for one in first for other in second if len(one + other) < 5}


def repeated(strings):
    for _ in range(2):
        strings = strings | then(strings, strings)
    return strings


def random_grammar(rng):
    """JSGF, and all its strings of up to four words."""

    def expansion(depth, rules):
        kind = rng.choice("wwrl" if depth == 0 else "wrssaao*+tn")
        if kind == "r" and rules:
            return f"<r{(index := rng.randrange(len(rules)))}>", rules[index][1]
        if kind in "wr":
            words = rng.choices("abc", k=rng.choice([1, 1, 2]))
            return f'"{" ".join(words)}"' if len(words) > 1 else words[0], {"".join(words)}
        if kind == "l":  # Long enough to meet another in a non-emitting state.
            return "(a | a | b | a | b {tag} | b)", {"a", "b"}
        if kind == "n":
            return rng.choice([("<NULL>", {""}), ("(<VOID> | a)", {"a"})])
        (one, first), (two, second) = expansion(depth - 1, rules), expansion(depth - 1, rules)
        return {
            "s": (f"({one} /* and */ {two})", then(first, second)),
            "a": (f"(/2/ {one} | /.5/ {two})", first | second),
            "o": (f"[{one}]", first | {""}),
            "*": (f"({one})*", repeated(first) | {""}),
            "+": (f"({one})+", repeated(first)),
            "t": (f"({one}) {{tag}}", first),
        }[kind]

    rules = []
    for index in range(3):
        text, strings = expansion(2, rules)
        rules.append((f"{text} [<r{index}>]", repeated(strings)) if rng.random() < 0.25 else (text, strings))
    lines = [f"{'public ' * (index == 2)}<r{index}> = {text}; // A rule." for index, (text, _) in enumerate(rules)]
    return jsgf("\n".join(lines)), rules[2][1]


@pytest.mark.parametrize("seed", range(4))
def test_a_graph_accepts_exactly_the_strings_of_its_grammar(seed):
    rng = random.Random(seed)
    for _ in range(40):
        text, strings = random_grammar(rng)
        compiled = CompiledGrammar(Grammar.load(text), LEXICON)
        best = scores(compiled.graph)
        for string, score, spans in zip(
            STRINGS, best.scores.tolist(), word_spans(compiled.graph, best.paths), strict=True
        ):
            assert (score > -math.inf) == ("".join(string) in strings), (text, string)
            assert score == -math.inf or tuple(compiled.words[span.word] for span in spans) == string


def test_pocketsphinx_reads_the_same_strings(tmp_path):
    pocketsphinx = pytest.importorskip("pocketsphinx")
    text = jsgf("public <top> = /2/ <test.x> {one} [c] | /1/ (b | c)+ a; /* Two\nlines. */\n<x> = a b* | c <x>;\n")
    (tmp_path / "a.gram").write_text(text.replace("com.example.", ""))
    theirs = pocketsphinx.Jsgf(str(tmp_path / "a.gram"))
    network = theirs.build_fsg(theirs.get_rule("test.top"), pocketsphinx.LogMath(), 1.0)
    ours = scores(CompiledGrammar(Grammar.load(text), LEXICON).graph).scores.isfinite().tolist()
    assert ours == [bool(string) and network.accept(" ".join(string)) for string in STRINGS]


def test_weights_and_tags_follow_the_best_way():
    rules = r"public <s> = (/4/ a {x} | /1/ a {y} | /1/ b | /0/ c) (<NULL> {end} | (b {in\}ner})+ {outer});"
    compiled = CompiledGrammar(Grammar.load(jsgf(rules)), LEXICON)
    assert scores(compiled.graph, ["a", "b", "c"]).scores.tolist() == pytest.approx([0, math.log(0.25), -math.inf])
    assert compiled.tags(["a"]) == ("x", "end")
    assert compiled.tags(["b", "b", "b"]) == ("in}ner", "in}ner", "outer")


DOUBLING = "".join(f"<r{n}> = <r{n + 1}> <r{n + 1}>;" for n in range(60))
OPTIONS = "[a] " * 1500


@pytest.mark.parametrize(
    ("rules", "message"),
    [
        ("public <s> = a\n<t> = b;", "line 4: '=' was not expected here; is a ';' missing"),
        ("public <s> = (a | );", r"line 3: '\)' was not expected"),
        ("public <s> = a", "line 3: the end was not expected"),
        ("public <s> = <t>;", "line 3: the rule <t> is not defined"),
        ("public <s> = a;\n<s> = b;", "line 4: the rule <s> is already defined"),
        ("<s> = a;", "has no public rule"),
        ("import <other.*>;", "line 3: imports are not read"),
        ("public <s> = <t> a;\n<t> = b | <s>;", "line 4: the rule <s> refers to itself before its end"),
        ("public <s> = a [<s>] b;", "line 3: the rule <s> refers to itself"),
        ("public <s> = a\n| d;", "line 4: unknown word 'd'"),
        ("public <s> = <VOID>;", "allows nothing to be said"),
        (f"public <s> = <r0>; {DOUBLING} <r60> = a;", "too large: written out"),
        (f"public <s> = {OPTIONS};", "over 1,000,000 links"),
        (f"public <s> = {'a ' * 300_001};", "over 300,000 words"),
        (f"public <s> = {'[' * 5000}a{']' * 5000};", "too deeply"),
    ],
    ids=lambda text: text[:30],
)
def test_faults_are_named(rules, message):
    with pytest.raises(ValueError, match=message):
        CompiledGrammar(Grammar.load(jsgf(rules)), LEXICON)


def test_any_text_gives_a_graph_or_an_error_that_names_the_file(tmp_path):
    for content in mutations([random_grammar(random.Random(seed))[0] for seed in range(9)], 600):
        (tmp_path / "mine.jsgf").write_bytes(content)
        try:
            assert CompiledGrammar(Grammar.load(tmp_path / "mine.jsgf"), LEXICON).graph.num_states
        except ValueError as error:
            assert "mine.jsgf" in str(error), content  # noqa: PT017


def test_a_recogniser_answers_within_the_grammar(recognizer, rows):
    phrases = [row.text for row in rows]
    assert [recognizer.recognize(row, words=phrases).text for row in rows[:5]] == phrases[:5]
    others = [phrase for phrase in phrases if phrase != phrases[0]]
    best = recognizer.recognize(rows[0], words=others, n_best=3, reject=False)
    assert {best.text, *(other.text for other in best.alternatives)} <= set(others)


def test_a_models_own_loop_gives_the_same_through_non_emitting_states(recognizer, rows):
    for dense, sparse in zip(*(recognizer.recognize_batch(rows, beam=beam) for beam in (None, math.inf)), strict=True):
        assert (dense.words, dense.score) == (sparse.words, pytest.approx(sparse.score, abs=0.01))


@pytest.mark.parametrize(
    "start",
    ["#JSGF V1.0\n", "#JSGF V1.0 UTF-8 en ", "#JSGF V1.0\n;", "// Mine\n#JSGF V1.0;", "\ufeff#JSGF V1.0;", "/* */", ""],
)
def test_however_it_starts_no_rule_is_lost(start):
    graph = CompiledGrammar(Grammar.load(f"{start}public <x> = a; public <y> = b;{' ' * 5000}"), LEXICON).graph
    assert scores(graph, ["a", "b", "c"]).scores.isfinite().tolist() == [True, True, False]


@pytest.mark.parametrize(
    ("declared", "saved", "word"),
    [
        ("ISO8859-2", "iso8859-2", "żółć"),
        ("ISO8859-5", "iso8859-5", "да"),
        ("SJIS", "shift_jis", "はい"),
        ("ISO8859-1", "utf-8", "déjà"),
        ("ISO8859-1", "cp1252", "cœur"),
        ("ISO8859-2", "utf-16", "żółć"),
    ],
)
def test_the_declared_encoding_is_used_unless_the_file_is_unicode(tmp_path, declared, saved, word):
    (tmp_path / "a.jsgf").write_text(f"#JSGF V1.0 {declared};\npublic <a> = {word};", saved)
    assert [step.phrase.text for step in Grammar.load(tmp_path / "a.jsgf").phrases()] == [word]


def test_a_rule_may_end_with_itself_and_a_tag():
    compiled = CompiledGrammar(Grammar.load(jsgf("public <s> = c {last} | a b <s> {more};")), LEXICON)
    assert scores(compiled.graph, ["c", "abc", "ab"]).scores.isfinite().tolist() == [True, True, False]
    assert [span[:3] for span in compiled.meaning("ababc").tags] == [("last", 4, 5), ("more", 4, 5), ("more", 2, 5)]


def test_a_tag_that_swallows_an_alternative_is_refused():
    with pytest.raises(ValueError, match=r"line 3: the tag .* is a '}' missing"):
        Grammar.load(jsgf("public <s> = a {one | b {two};"))


def test_nesting_is_taken_up_to_its_limit():
    assert CompiledGrammar(Grammar.load(f"public <s> = {'(' * 499}a{')' * 499};"), LEXICON).words == ["a"]
    with pytest.raises(ValueError, match="the limit is 500 levels"):
        Grammar.load(f"public <s> = {'(' * 500}a{')' * 500};")


@pytest.mark.parametrize("seed", range(3))
def test_shared_words_keep_each_strings_own_weight(seed):
    rng = random.Random(seed)
    branches = [(rng.choice(STRINGS[1:]), rng.randint(1, 9), rng.choice(["", "{t}"])) for _ in range(60)]
    rules = " | ".join(f"/{weight}/ ({' '.join(string)}) {tag}" for string, weight, tag in branches)
    best = [max((weight for own, weight, _ in branches if own == string), default=0) for string in STRINGS]
    found = scores(CompiledGrammar(Grammar.load(f"public <s> = {rules};"), LEXICON).graph).scores
    assert found.exp().tolist() == pytest.approx([weight / max(best) for weight in best], abs=1e-5)
