import os
import shutil

import pytest

from tests.helpers import mutations
from union_torch.data.dictionary import Dictionary

READ = (("R", "IY", "D"), ("R", "EH", "D"))
LAYOUTS = {
    "cmudict 0.7": ";;; A comment\nREAD  R IY1 D\nREAD(1)  R EH1 D\n",
    "cmusphinx": "read R IY1 D # verb\r\nread(2) R EH1 D\r\n\r\n",
    "kaldi": "read\tR IY D\nread\tR EH D\nread\tR IY D",
    "montreal": "read\t0.99\t0.1\t1.0\t1.0\tR IY D\nread\t1\tR EH D\n",
}


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize("layout", LAYOUTS)
def test_layouts(tmp_path, layout, encoding):
    (tmp_path / "mine.dict").write_bytes(LAYOUTS[layout].encode(encoding))
    dictionary = Dictionary.load(tmp_path / "mine.dict")
    assert list(dictionary.words) == ["read"]
    assert dictionary["read"] == dictionary["Read"] == Dictionary.unpack(dictionary.packed)["read"] == READ


def test_tones_and_phones_that_are_digits_are_kept(tmp_path):
    (tmp_path / "mine.dict").write_text("妈 m a1\n马 m a3\nschön S 2 n\nöffnen 9 f n @ n\n", "utf-8")
    dictionary = Dictionary.load(tmp_path / "mine.dict")
    assert [dictionary[word][0] for word in ("妈", "马", "SCHÖN")] == [("m", "a1"), ("m", "a3"), ("S", "2", "n")]
    assert dictionary["öffnen"][0][0] == "9"


def test_built_in_dictionaries():
    cmudict = Dictionary.load("cmudict")
    assert set(cmudict["read"]) == set(READ)
    assert cmudict["cat-dog"] == (("K", "AE", "T", "D", "AO", "G"),)
    assert cmudict["catdogx"] == cmudict["cat-dogx"] == cmudict["-"] == ()
    assert Dictionary.load("letters")["L'Été"] == (("l", "é", "t", "é"),)


@pytest.mark.skipif(not shutil.which("espeak-ng") and not os.environ.get("CI"), reason="needs the espeak-ng program")
def test_guesses_mostly_agree_with_cmudict():
    cmudict = Dictionary.load("cmudict")
    words = "button water cheerful measure bottle fire thinking enjoy about little kitchen yellow birthday".split()  # noqa: SIM905
    guesses = cmudict.guess([*words, "--help", "xkcd", "a\nb", "2"])
    assert list(guesses) == [*words, "--help"]
    assert sum(guesses[word][0] in cmudict[word] for word in words) >= 10
    assert Dictionary("chat ʃ a\nchien ʃ j ɛ̃\n").guess(words) == Dictionary().guess(words) == {}


def test_any_file_gives_a_dictionary_or_an_error_that_names_it(tmp_path):
    outcomes = set()
    for content in mutations(list(LAYOUTS.values()), 300):
        (tmp_path / "mine.dict").write_bytes(content)
        try:
            dictionary = Dictionary.load(tmp_path / "mine.dict")
            outcomes.add(all(phones for word in dictionary.words for phones in dictionary[word]))
        except ValueError as error:
            outcomes.add("mine.dict" in str(error) and "named")
    assert outcomes == {True, "named"}


@pytest.mark.parametrize("line", ["cat,K AE T", "cat, K AE T", '"cat","K AE T"', "cat;K AE T", "cat,0.5,K AE T"])
def test_a_line_of_csv_is_refused(tmp_path, line):
    (tmp_path / "mine.dict").write_text(f"1,000 2.5e-3 TH AW\n,COMMA K AA1 M AH0\n{line}\n")
    with pytest.raises(ValueError, match=r"line 3: .* looks like CSV"):
        Dictionary.load(tmp_path / "mine.dict")
