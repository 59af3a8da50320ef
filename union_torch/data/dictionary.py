"""Pronunciations: from a dictionary, from a word's letters, or for English as eSpeak NG guesses them."""

import lzma
import re
import shutil
import subprocess
import unicodedata
from collections.abc import Iterable, Iterator, Mapping
from functools import cache, cached_property, lru_cache
from pathlib import Path

from union_torch._files import PathLike, from_os, read_text
from union_torch.data.text import lower

Pronunciations = tuple[tuple[str, ...], ...]

_CMUDICT = Path(__file__).parents[1] / "models" / "cmudict.dict.xz"
_MAX_BYTES = 100_000_000
_STRESS = re.compile(r"(?<=^(?:A[AEHOWY]|E[HRY]|I[HY]|O[WY]|U[HW]))[012]$")
_PROBABILITY = re.compile(r"[-+]?(?:(?:\d*\.\d+|\d+\.)(?:[eE][-+]?\d+)?|\d+[eE][-+]?\d+)|[01]")
_CSV = re.compile(r"\w\"?[,;](?!\d{3}\b)")
_IPA = dict(
    pair.split("=")
    for pair in """
    aɪ=AY aʊ=AW eɪ=EY oʊ=OW ɔɪ=OY tʃ=CH dʒ=JH n̩=AH+N l̩=AH+L m̩=AH+M a=AE æ=AE ɑ=AA ɐ=AH ʌ=AH ə=AH ɔ=AO o=AO ɛ=EH e=EY
    ɜ=ER ɚ=ER ɪ=IH ᵻ=IH i=IY ʊ=UH u=UW b=B d=D ð=DH f=F ɡ=G h=HH j=Y k=K x=K l=L ɬ=L m=M n=N ŋ=NG p=P ɹ=R r=R s=S ʃ=SH
    t=T ɾ=T ʔ=T θ=TH v=V w=W z=Z ʒ=ZH
    """.split()  # noqa: RUF001, SIM905
)
_ENGLISH_PHONES = {phone for phones in _IPA.values() for phone in phones.split("+")}
_GUESSABLE = re.compile(r"(?=.*[aeiouy])[a-z'-]{1,40}")
# The Latin letters that are no plain letter with an accent.
_PLAIN_LETTERS = str.maketrans(dict(zip("łđħıŧøðþæœßŋə", [*"ldhitod", "th", "ae", "oe", "ss", "ng", "e"], strict=True)))


class Dictionary:
    """Each word's pronunciations, as tuples of phones. Make one with ``load``.

    Args:
        text: A line for each pronunciation: the word, then its phones. If empty, every word is said as it is spelt.
    """

    def __init__(self, text: str = "") -> None:
        self.text = text

    @staticmethod
    def load(source: PathLike) -> "Dictionary":
        """``"cmudict"``, ``"letters"``, or a file in the layout of CMUdict, Kaldi or the Montreal Forced Aligner."""
        if source in ("cmudict", "letters"):
            return _cmudict() if source == "cmudict" else Dictionary()
        if not Path(source).is_file():
            raise FileNotFoundError(f"the dictionary {from_os(source)} does not exist; give a file, cmudict or letters")
        return _from_text(read_text(Path(source), _MAX_BYTES), from_os(source))

    @staticmethod
    def unpack(packed: bytes) -> "Dictionary":
        """Read what ``packed`` gave."""
        decompressor = lzma.LZMADecompressor(memlimit=2 * _MAX_BYTES)
        try:
            text = decompressor.decompress(packed, _MAX_BYTES)
        except lzma.LZMAError as error:
            raise ValueError(f"its dictionary is damaged: {error}") from None
        if not decompressor.eof:
            raise ValueError(f"its dictionary is cut short, or larger than {_MAX_BYTES:,} bytes")
        dictionary = Dictionary(text.decode())
        dictionary.packed = packed  # Compressing it again would take seconds.
        return dictionary

    @cached_property
    def packed(self) -> bytes:
        """The text, compressed by xz."""
        return lzma.compress(self.text.encode())

    def with_words(self, words: Mapping[str, Pronunciations]) -> "Dictionary":
        """A dictionary that has these too."""
        lines = "".join(f"{word} {' '.join(phones)}\n" for word, own in words.items() for phones in own)
        return Dictionary(self.text + lines) if lines else self

    @cached_property
    def words(self) -> dict[str, str]:
        """Each word that it lists, with a line of phones for each pronunciation."""
        words: dict[str, str] = {}
        for line in self.text.splitlines():
            word, _, phones = line.partition(" ")
            words[word] = f"{words[word]}\n{phones}" if word in words else phones
        return words

    def __getitem__(self, word: str) -> Pronunciations:
        """Empty for a word that it lacks. A hyphenated one that it lacks is said as its parts are."""
        if not self.text:
            return (letters,) if (letters := tuple(letter for letter in lower(word) if letter not in "'-")) else ()
        if found := self.words.get(word) or self.words.get(lower(word)):
            return tuple(tuple(phones.split()) for phones in found.split("\n"))
        parts = [self[part] for part in word.split("-")] if "-" in word else [()]
        return (tuple(phone for part in parts for phone in part[0]),) if all(parts) else ()

    def guess(self, words: Iterable[str]) -> dict[str, Pronunciations]:
        """What eSpeak NG makes of some words, if it is installed and this dictionary has CMUdict's phones."""
        program, words = shutil.which("espeak-ng"), [word for word in words if _GUESSABLE.fullmatch(_plain(word))]
        sample = {phone for line in self.text[:20_000].splitlines()[:-1] for phone in line.split()[1:]}
        if not (program and words and sample and sample <= _ENGLISH_PHONES):
            return {}
        command = [program, "-q", "--ipa", "-b", "1", "-v", "en-us"]
        # Its English reads the accents of Western Europe, and would name the other letters.
        spelt = "".join(f"{word if max(word) <= 'ÿ' else _plain(word)}\n" for word in words)
        run = subprocess.run(command, input=spelt, capture_output=True, encoding="utf-8", check=False)
        if run.returncode or len(lines := run.stdout.splitlines()) != len(words):
            raise OSError(f"espeak-ng failed to pronounce {words[0]!r}: {run.stderr.strip()}")
        guesses = (_from_ipa(line) for line in lines)
        return {word: (phones,) for word, phones in zip(words, guesses, strict=True) if phones}


def _plain(word: str) -> str:
    letters = unicodedata.normalize("NFD", word)
    return "".join(letter for letter in letters if not unicodedata.combining(letter)).translate(_PLAIN_LETTERS)


def _entries(text: str, name: str) -> Iterator[str]:
    for number, line in enumerate(text.splitlines(), 1):
        word, *phones = line.partition(" # ")[0].split() or [";;;"]
        if word.startswith((";;;", "##")) or word == "#":
            continue
        if _CSV.search(word):
            raise ValueError(f"{name}, line {number}: {line[:40]!r} looks like CSV; write a line as 'cat K AE T'")
        while len(phones) > 1 and _PROBABILITY.fullmatch(phones[0]):
            del phones[0]
        if not phones:
            raise ValueError(f"{name}, line {number}: {word[:40]!r} has no phones; write a line as 'cat K AE T'")
        word = lower(re.sub(r"(?<=.)\(\d+\)$", "", word)).replace("\u2019", "'")
        yield f"{word} {' '.join(_STRESS.sub('', phone) for phone in phones)}\n"


@cache
def _cmudict() -> Dictionary:
    return Dictionary.unpack(_CMUDICT.read_bytes())


@lru_cache(4)
def _from_text(text: str, name: str) -> Dictionary:
    if not (lines := dict.fromkeys(_entries(text, name))):
        raise ValueError(f"the dictionary {name} holds no words")
    return Dictionary("".join(lines))


def _from_ipa(sounds: str) -> tuple[str, ...]:
    phones = "+".join(_IPA[sound] for sound in re.findall("|".join(_IPA), sounds)).replace("ER+R", "ER")
    return tuple(filter(None, phones.split("+")))
