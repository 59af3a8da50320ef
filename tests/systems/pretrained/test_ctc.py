import json
import shutil
from contextlib import nullcontext
from functools import partial
from types import SimpleNamespace
from unittest import mock

import numpy as np
import pytest
import soundfile
import torch

from tests.helpers import assert_close
from union_torch import Recognizer, load, nn
from union_torch.cli import main
from union_torch.data import read_audio
from union_torch.evaluation import inspect
from union_torch.systems.pretrained import download

transformers = pytest.importorskip("transformers")
tokenizers = pytest.importorskip("tokenizers")
pytestmark = pytest.mark.xdist_group("transformers")


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """A tiny network with random weights, as ``save_pretrained`` writes it."""
    folder = tmp_path_factory.mktemp("my network")
    (folder / "vocab.json").write_text(
        json.dumps({token: n for n, token in enumerate(["<unk>", "|", "A", "<pad>", "B"])})
    )
    transformers.Wav2Vec2CTCTokenizer(str(folder / "vocab.json"), bos_token=None, eos_token=None).save_pretrained(
        folder
    )
    transformers.Wav2Vec2FeatureExtractor().save_pretrained(folder)
    sizes = {"hidden_size": 16, "num_hidden_layers": 1, "num_attention_heads": 1, "intermediate_size": 8}
    config = transformers.Wav2Vec2Config(vocab_size=5, pad_token_id=3, conv_dim=[8] * 7, initializer_range=1.0, **sizes)
    torch.manual_seed(0)
    transformers.Wav2Vec2ForCTC(config).save_pretrained(folder)
    return folder


def test_scores_and_free_reading_are_those_of_transformers_whatever_the_batch(folder):
    system, rng = load(f"hf:{folder}"), np.random.default_rng(0)
    sounds = [
        (rng.normal(size=size) * np.linspace(0.01, 1, size)).astype(np.float32)
        for size in (400 + 320 * 40, 400 + 320 * 17)
    ]
    processor, network = (
        transformers.AutoProcessor.from_pretrained(folder),
        transformers.AutoModelForCTC.from_pretrained(folder),
    )
    for sound, result in zip(sounds, system.recognize_batch(sounds, 16_000, detect=False), strict=True):
        logits = network(**processor(sound, sampling_rate=16_000, return_tensors="pt")).logits
        assert_close(system(torch.tensor(sound)[None])[0], logits.log_softmax(-1), 1e-3)
        assert (
            result.text == " ".join(processor.decode(logits[0].argmax(-1)).replace("<unk>", "").lower().split()) != ""
        )


def test_grammars_and_refusals(folder, tmp_path):
    system, sound = load(f"hf:{folder}"), np.random.default_rng(0).normal(size=8000) * np.linspace(0.01, 1, 8000)
    best = system.recognize(sound, 16_000, words="ab,Ba bb,aa", n_best=5, detect=False, reject=False)
    assert sorted(result.text for result in (best, *best.alternatives)) == ["aa", "ab", "ba bb"]
    with pytest.raises(ValueError, match="the phrase 'cab': unknown word 'cab'"):
        system.recognize(sound, 16_000, words="ab,cab")
    with pytest.raises(ValueError, match="n-best list needs a grammar"):
        system.recognize(sound, 16_000, n_best=2)
    with pytest.raises(ValueError, match="not stored in a model file"):
        system.save(tmp_path / "model")
    with pytest.raises(FileNotFoundError, match="does not exist"):
        load(f"hf:{tmp_path}/gone")


def test_pickles_and_networks_with_no_ctc_head_are_refused(folder, tmp_path):
    network = transformers.AutoModelForCTC.from_pretrained(folder)
    network.wav2vec2.save_pretrained(tmp_path)
    with pytest.raises(ValueError, match=r"no weights for lm_head\.bias"):
        load(f"hf:{tmp_path}")
    (tmp_path / "model.safetensors").unlink()
    torch.save(network.state_dict(), tmp_path / "pytorch_model.bin")
    with pytest.raises(ValueError, match=r"cannot be loaded as a CTC network: .*safetensors"):
        load(f"hf:{tmp_path}")


def test_a_repository_of_pickles_is_refused_before_any_conversion_is_asked_for(folder, monkeypatch):
    def only_the_config(name, file, **_):
        raise OSError(f"{name} does not appear to have a file named {file}")

    config = transformers.AutoConfig.from_pretrained(folder)
    monkeypatch.setattr(transformers.AutoConfig, "from_pretrained", lambda *_, **__: config)
    monkeypatch.setattr(transformers.utils, "cached_file", only_the_config)
    monkeypatch.setattr(transformers.AutoModelForCTC, "from_pretrained", lambda *_, **__: pytest.fail("it was asked"))
    with pytest.raises(ValueError, match=r"model\.safetensors cannot be found or fetched, and weights in a pickle"):
        load("hf:somebody/pickled")


def saying(folder, tmp_path, tokenizer, tokens):
    """A recogniser with that tokenizer, whose network gives these tokens, one in each frame. And a sound as long."""
    config = transformers.AutoConfig.from_pretrained(folder, vocab_size=len(tokenizer), pad_token_id=1)
    for part in (transformers.Wav2Vec2ForCTC(config), tokenizer, transformers.Wav2Vec2FeatureExtractor()):
        part.save_pretrained(tmp_path)
    system, path = load(f"hf:{tmp_path}"), torch.tensor(tokenizer.convert_tokens_to_ids(tokens.split()))
    system.acoustic_model._logits = lambda _: 20.0 * torch.eye(len(tokenizer))[path]
    return partial(system.recognize, np.random.default_rng(0).normal(size=80 + 320 * len(path)), 16_000, detect=False)


def pieces(tokens, splitter, decoder):
    inner = tokenizers.Tokenizer(tokenizers.models.Unigram([(token, -1.0) for token in ["?!", *tokens.split()]], 0))
    inner.pre_tokenizer, inner.decoder = splitter, decoder
    return transformers.PreTrainedTokenizerFast(tokenizer_object=inner, pad_token="_", unk_token="?!")


def test_capitals_are_allowed_and_punctuation_is_as_blank(folder, tmp_path):
    known = "\u2581 _ \u2581Club \u2581club \u2581of \u25813 5 s . ,"
    tokenizer = pieces(known, tokenizers.pre_tokenizers.Metaspace(), tokenizers.decoders.Metaspace())
    recognize = saying(folder, tmp_path, tokenizer, "\u2581Club s , _ \u2581of \u2581club _ _ .")
    for result in (recognize(), recognize(words="clubs of club,club of clubs")):
        assert [(word.word, round(word.end / 0.02)) for word in result.words] == [("clubs", 2), ("of", 5), ("club", 6)]
        assert result.score > -0.01
    assert saying(folder, tmp_path, tokenizer, "\u25813 . 5 . _")().text == "3.5"


def test_bytes_are_read_by_their_tokenizer(folder, tmp_path):
    splitter = tokenizers.pre_tokenizers.ByteLevel(add_prefix_space=False)
    known = "turn _ \u0120on on \u0120 caf \u0120caf \xc3 \xa9"
    tokenizer = pieces(known, splitter, tokenizers.decoders.ByteLevel())
    recognize = saying(folder, tmp_path, tokenizer, "turn _ \u0120on \u0120caf \xc3 \xa9 _")
    for result in (recognize(), recognize(words="turn on caf\xe9,turn on")):
        assert (result.text, result.score > -0.01) == ("turn on caf\xe9", True)


def test_phonemes_are_read_as_their_tokenizer_reads_them(folder, tmp_path):
    (tmp_path / "vocab.json").write_text(json.dumps({"<pad>": 0, "h": 1, "<unk>": 2, "a\u026a": 3}))
    tokenizer = transformers.Wav2Vec2PhonemeCTCTokenizer(
        str(tmp_path / "vocab.json"), bos_token=None, eos_token=None, do_phonemize=False
    )
    assert saying(folder, tmp_path, tokenizer, "h h <pad> a\u026a <pad> h")().text == "h a\u026a h"


def test_a_network_whose_convolutions_need_more_sound_is_given_it(folder, tmp_path):
    sizes = {"hidden_size": 8, "num_hidden_layers": 1, "num_attention_heads": 1, "num_key_value_heads": 1}
    network = transformers.LasrForCTC(transformers.LasrCTCConfig(vocab_size=5, encoder_config=sizes))
    for part in (network, transformers.AutoTokenizer.from_pretrained(folder), transformers.LasrFeatureExtractor()):
        part.save_pretrained(tmp_path)
    system, rng = load(f"hf:{tmp_path}"), np.random.default_rng(0)
    for seconds in (0.05, 0.1, 0.15, 0.2, 0.3):
        assert system.recognize(rng.normal(size=round(16_000 * seconds)), 16_000, detect=False).has_path


def test_wav2vec2_behind_a_dead_microphone(hub, real_data, tmp_path, capsys):
    speech = read_audio(real_data / "an4/wav/an4test_clstk/fcaw/an407-fcaw-b.wav")[0]
    soundfile.write(
        tmp_path / "two.wav",
        np.stack([np.random.default_rng(0).normal(0, speech.std() * 3, len(speech)), speech], 1),
        16_000,
    )
    (tmp_path / "g.jsgf").write_text(
        "#JSGF V1.0; grammar g; public <s> = (erase | enter) (see | cue | eff)* (six | seven {7});"
    )
    options = "--grammar", str(tmp_path / "g.jsgf"), "--channel", "union", "--json"
    assert main(["recognize", "hf:facebook/wav2vec2-base-960h", str(tmp_path / "two.wav"), *options]) == 0
    result = json.loads(capsys.readouterr().out)
    first, *_, last = result["words"]
    assert (first["word"], result["tags"]) == ("erase", ["7"])
    assert 0.1 < first["start"] < first["end"] < last["start"] < last["end"] < len(speech) / 16_000


def test_it_is_a_recogniser_with_no_features(folder, monkeypatch):
    system, sound = load(f"hf:{folder}"), np.random.default_rng(0).normal(size=8000) * np.linspace(0.01, 1, 8000)
    assert isinstance(system, Recognizer)
    assert not any(isinstance(module, nn.FeatureExtractor) for module in system.modules())
    found = inspect(system, sound, 16_000, detect=False)
    assert found.log_mel.shape == (24, 24)
    monkeypatch.delattr(nn.FeatureExtractor, "log_mel")
    for scoring in (None, "posterior", "duration"):
        assert system.recognize(sound, 16_000, detect=False, scoring=scoring).words == found.words
    with pytest.raises(ValueError, match="another's network does not tell them"):
        system.recognize(sound, 16_000, detect=False, scoring="adaptive")
    sides = torch.tensor(np.stack([sound[::-1], sound]), dtype=torch.float32)[None]
    assert torch.equal(system(sides, channel=2)[0], system(sides[:, 1])[0])


def test_a_state_that_release_0_2_0_stored_still_loads(folder):
    holder = torch.nn.ModuleDict({"system": load(f"hf:{folder}")})
    unused = ["log_transitions", "durations", "front_end.filters", "front_end.reference_levels"]
    state = {name: tensor + 1 for name, tensor in holder.state_dict().items()}
    holder.load_state_dict(state | {f"system.{name}": torch.zeros(3) for name in unused})
    torch.testing.assert_close(holder.state_dict(), state)


def test_a_revision_reaches_every_request(folder, monkeypatch):
    asked = []

    def from_the_folder(real, name, *arguments, **options):
        asked.append((name, options.pop("revision")))
        return real(str(folder), *arguments, **options)

    makers = ("AutoConfig", "AutoModelForCTC", "AutoFeatureExtractor", "AutoTokenizer")
    hub = SimpleNamespace(
        **{
            name: SimpleNamespace(from_pretrained=partial(from_the_folder, getattr(transformers, name).from_pretrained))
            for name in makers
        },
        utils=SimpleNamespace(cached_file=partial(from_the_folder, transformers.utils.cached_file)),
        MODEL_FOR_CTC_MAPPING=transformers.MODEL_FOR_CTC_MAPPING,
    )
    monkeypatch.setattr(download, "_fetching", lambda *_: nullcontext(hub))
    assert load("hf:somebody/model@refs/pr/3").num_classes == 5
    assert len(asked) >= 5
    assert set(asked) == {("somebody/model", "refs/pr/3")}


def test_a_real_revision_is_fetched_and_a_folder_may_have_an_at_sign(hub, folder, tmp_path):
    assert load("hf:facebook/wav2vec2-base-960h@main").num_classes == 32
    assert load(f"hf:{shutil.copytree(folder, tmp_path / 'mine@2')}").num_classes == 5
    for name in (f"{folder}@main", "somebody/model@"):
        with pytest.raises(ValueError, match="a branch, tag or commit after it"):
            load(f"hf:{name}")


@pytest.mark.parametrize("fault", ["config", "transport"])
def test_whatever_the_hubs_client_raises_is_one_clear_error(folder, tmp_path, monkeypatch, capsys, fault):
    shutil.copytree(folder, tmp_path / "model")
    config = tmp_path / "model/config.json"
    config.write_text(json.dumps(json.loads(config.read_text()) | {"conv_dim": [8]}))
    if fault == "transport":
        dropped = type("RemoteProtocolError", (Exception,), {})("peer closed connection")
        monkeypatch.setattr(transformers.AutoConfig, "from_pretrained", mock.Mock(side_effect=dropped))
    assert main(["recognize", f"hf:{tmp_path}/model", "a.wav"]) == 1
    error = capsys.readouterr().err
    assert (error.count("\n"), "cannot be loaded as a speech network" in error) == (1, True)
    assert ("peer closed" if fault == "transport" else "conv") in error
