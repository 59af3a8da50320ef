from dataclasses import replace

import numpy as np
import pytest
import torch

from union_torch import Config, load
from union_torch.data import DataError, read_manifest
from union_torch.decoding.phones import PhoneLexicon, without_context
from union_torch.training import adapt, fitting, train
from union_torch.training.phones.alignment import FrameLabels, contexts
from union_torch.training.phones.tying import tie

pytestmark = pytest.mark.xdist_group("phones")
QUICK = {"training.initial_iterations": 5, "training.dev_share": 0.01, "training.frames_per_gaussian": 1000}
GAUSSIANS = {**QUICK, "units.kind": "phones", "model.states": 2, "model.gaussians": 1, "training.speed_change": 0}
NETWORK = {**QUICK, "model.hidden": 32, "model.layers": 1, "gradient.epochs": 3, "gradient.batch_frames": 400}


def word_accuracy(system, rows, **options):
    import jiwer

    return 1 - jiwer.wer(
        [row.text for row in rows], [result.text for result in system.recognize_batch(rows, **options)]
    )


@pytest.fixture(scope="module")
def dictionary(tmp_path_factory):
    """Part of CMUdict, in a file of the user's."""
    from union_torch.data.dictionary import Dictionary
    from union_torch.data.recipes import DIGITS

    path, cmudict = tmp_path_factory.mktemp("phones") / "mine.dict", Dictionary.load("cmudict")
    words = [*DIGITS, "sign", "fine", "too", "measure"]
    path.write_text("".join(f"{word} {' '.join(phones)}\n" for word in words for phones in cmudict[word]))
    return str(path)


def test_gaussians_learn_phones_and_then_hear_a_word_that_training_lacked(speech, rows, dictionary, tmp_path):
    others = [row for row in read_manifest(speech / "train.csv") if "nine" not in row.text]
    train(Config.load("digits", GAUSSIANS | {"units.dictionary": dictionary}), others).save(tmp_path / "model")
    system = load(tmp_path / "model")
    assert "nine" not in system.labels
    assert word_accuracy(system, [row for row in rows if "nine" not in row.text]) > 0.9
    for row in (row for row in rows if "nine" in row.text):
        assert (
            system.recognize(row, words=[row.text.replace("nine", word) for word in ("sign", "nine", "too")]).text
            == row.text
        )
    with pytest.raises(ValueError, match="'measure' has the sound 'M', which the model was not trained on"):
        system.recognize(rows[0], words=["measure"])
    assert word_accuracy(adapt(system, rows), rows, words=[row.text for row in rows]) == 1


def test_letters_do_for_phones(speech, rows):
    system = train(
        Config.load("digits", GAUSSIANS | {"units.dictionary": "letters"}), read_manifest(speech / "train.csv")[::2]
    )
    assert "".join(system.phones.names) == "efghinorstuvwxz"
    assert word_accuracy(system, rows) > 0.8


def test_a_network_learns_and_resumes_to_the_same_weights(speech, rows, dictionary, tmp_path, monkeypatch):
    config, data = (
        Config.load("phones", NETWORK | {"units.dictionary": dictionary}),
        read_manifest(speech / "train.csv")[::2],
    )
    whole = train(config, data, cache=tmp_path)
    phrases = [row.text for row in rows]
    assert (
        sum(
            result.text == row.text
            for result, row in zip(whole.recognize_batch(rows, words=phrases), rows, strict=True)
        )
        > 12
    )

    def stop(self, trainer, module):
        if hasattr(module, "network") and trainer.current_epoch == 1:
            raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr(fitting._Stoppable, "on_train_epoch_start", stop, raising=False)
        with pytest.raises(KeyboardInterrupt):
            train(config, data, cache=tmp_path, checkpoints=tmp_path)
    resumed = train(config, data, cache=tmp_path, checkpoints=tmp_path)
    torch.testing.assert_close(resumed.state_dict(), whole.state_dict())


def test_words_that_the_dictionary_lacks_are_named(rows, tmp_path):
    (tmp_path / "mine.dict").write_text("uno u n o\n")
    config = Config.load("phones", {"units.dictionary": str(tmp_path / "mine.dict")})
    with pytest.raises(
        DataError, match=r"20 of 20 recordings have words that are not in .*mine.dict: eight, five.*letters"
    ):
        train(config, rows)
    gone = [replace(row, text="uno", audio=tmp_path / "gone.wav") for row in rows]
    with pytest.warns(UserWarning, match="1 of 21 recordings .* left out: dos"), pytest.raises(DataError, match="gone"):
        train(config, [*gone, replace(rows[0], text="dos")])


def test_the_tree_finds_the_contexts_that_matter_and_places_unseen_ones():
    """Phones 0 and 1 sound alike, and so do 2 and 3. Phone 4 differs after the first two."""
    rng, seen, sums = np.random.default_rng(0), [], []
    for left, phone, right in np.ndindex(6, 5, 6):
        if (left, phone) != (1, 4):
            frames = rng.normal([0, 0.3, 10, 10.3, 20][phone] + 5 * (phone == 4 and left < 2), 1, (60, 1))
            seen.append((left, phone, right, 0))
            sums.append([60, frames.sum(), (frames**2).sum()])
    tying = tie(np.array(seen), np.array(sums), 5, 1, 6)[..., 0]
    assert (tying[:, :4] == np.arange(4)[:, None]).all()
    assert (tying[:, 4] == tying[:, 4, :1]).all()
    assert {*tying[2:, 4, 0]} == {9 - tying[0, 4, 0]}


def test_alignment_and_lexicon_agree_on_contexts():
    untied = np.arange(4 * 3 * 4 * 2, dtype=np.int16).reshape(4, 3, 4, 2)
    plain, full = (PhoneLexicon("abc", tying, lambda word: [word]) for tying in (without_context(3, 2), untied))
    rng = np.random.default_rng(0)
    for _ in range(20):
        words = ["".join(rng.choice(list("abc"), rng.integers(1, 5))) for _ in range(2)]
        stays = [rng.integers(1, 4, 2 * len(word)) for word in words]
        classes, expected = (
            [np.repeat(own.chains(word)[0], n) for word, n in zip(words, stays, strict=True)] for own in (plain, full)
        )
        ends = 1 + np.cumsum([0, *map(len, classes)])
        found = contexts(FrameLabels(np.concatenate([[6], *classes]), np.stack([ends[:-1], ends[1:]], 1)), 3, 2)
        assert found.tolist() == [-1, *np.concatenate(expected)]
