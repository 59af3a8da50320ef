import json

import numpy as np
import pytest
import soundfile
import torch

from tests.helpers import assert_close
from union_torch import Recognizer, load, nn
from union_torch.cli import main
from union_torch.data import read_audio
from union_torch.evaluation import inspect

transformers = pytest.importorskip("transformers")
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
    best = system.recognize(sound, 16_000, words="ab,Ba bb,aa", n_best=5, detect=False)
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
