import numpy as np
import pytest

from union_torch import load
from union_torch.data.corpora import librispeech


@pytest.fixture(scope="session")
def english():
    return load("english")


@pytest.fixture(scope="session")
def sentences(real_data, english):
    """The sound and the text of sentences by a reader whom ``english`` never heard."""
    rows = librispeech(real_data / "librispeech")["test"]
    rows = [row for row in rows if row.speaker == rows[0].speaker]
    rows = [row for row in rows if all(english.phones.dictionary[word] for word in row.text.split())]
    return [(row.read(16_000), row.text) for row in rows[:24]]


@pytest.fixture(scope="session")
def reading(sentences):
    sound = np.concatenate([sound for sound, _ in sentences])
    return 0.05 * sound / sound.std()
