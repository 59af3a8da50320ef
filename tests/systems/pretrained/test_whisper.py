"""Encoder-decoder networks."""

import json
from itertools import combinations_with_replacement, pairwise

import jiwer
import numpy as np
import pytest
import soundfile
import soxr
import torch
from safetensors.torch import save

from union_torch import load
from union_torch.cli import main
from union_torch.data import Noise, read_audio
from union_torch.data.text import Normalizer
from union_torch.evaluation import inspect
from union_torch.systems.pretrained.attention_times import token_edges
from union_torch.systems.pretrained.loops import without_loop

transformers, tokenizers = map(pytest.importorskip, ("transformers", "tokenizers"))
pytestmark = pytest.mark.xdist_group("transformers")
NAME, RATE = "openai/whisper-tiny", 16_000


@pytest.fixture(scope="module")
def loaded():
    return {}


@pytest.fixture
def whisper(hub, loaded):
    if not loaded:
        loaded[NAME] = load(f"hf:{NAME}")
    return loaded[NAME]


@pytest.fixture(scope="module")
def sentences(real_data):
    """Each with its text."""
    folder = real_data / "librispeech/dev-clean/1272/141231"
    lines = (line.split(" ", 1) for line in next(folder.glob("*.txt")).read_text().splitlines())
    return [(read_audio(next(folder.glob(f"{name}.*")), RATE)[0], text) for name, text in lines][:9]


def errors(truth, text):
    return jiwer.wer(*map(Normalizer(), (truth, text)))


def test_one_device_gives_the_text_of_transformers_and_the_times_of_an_aligner(whisper, sentences):
    processor, network = transformers.AutoProcessor.from_pretrained(NAME), transformers.AutoModelForSpeechSeq2Seq
    sounds, network = [np.pad(sound, (RATE, 0)) for sound, _ in sentences[:2]], network.from_pretrained(NAME)
    tokens = network.generate(processor(sounds, sampling_rate=RATE, return_tensors="pt").input_features)
    results = whisper.recognize_batch(sounds, RATE)
    assert [own.text for own in results] == [
        own.strip() for own in processor.batch_decode(tokens, skip_special_tokens=True)
    ]
    aligned = load("english").recognize(sounds[0], RATE, words=[results[0].text]).words
    gaps = [
        (ours.start - other.start, ours.end - other.end) for ours, other in zip(results[0].words, aligned, strict=True)
    ]
    assert np.abs(gaps).mean() < 0.1
    assert all(not word.trust for word in results[0].words)


def test_the_language_is_the_callers_if_given(whisper, sentences):
    assert whisper.recognize(sentences[0][0], RATE, language="Russian").text.isascii() is False
    with pytest.raises(ValueError, match="unknown language 'germna'; did you mean 'german'"):
        whisper.recognize(sentences[0][0], RATE, language="germna")
    with pytest.raises(ValueError, match="takes no words"):
        whisper.recognize(sentences[0][0], RATE, words="yes,no")


def test_silence_and_sounds_give_no_words(whisper, real_data):
    events = [sorted(kind.iterdir())[9] for kind in sorted((real_data / "sounds/events").iterdir())]
    sounds = [np.zeros(RATE), np.full(40 * RATE, 0.1), *(read_audio(path, RATE)[0] for path in events)]
    assert [result.text for result in whisper.recognize_batch(sounds, RATE)] == [""] * 12


def test_a_liar_and_a_dead_device_are_not_believed(whisper, sentences, tmp_path):
    (speech, text), rng = sentences[4], np.random.default_rng(0)
    honest = [np.roll(speech, late) + rng.normal(0, speech.std() / 5, len(speech)) for late in (0, 2000)]
    found = inspect(
        whisper, np.stack([np.resize(sentences[2][0], len(speech)), 0 * speech, *honest]), RATE, channel="union"
    )
    assert found.title == whisper.recognize(np.stack(honest), RATE, channel="union").text
    assert errors(text, found.title) <= 0.3
    assert np.mean([word.trust for word in found.words], 0)[:2].max() < 0.05
    found.draw(tmp_path / "trust.png")
    assert (tmp_path / "trust.png").read_bytes().startswith(b"\x89PNG")


def test_a_long_event_from_two_devices_is_read_in_parts(whisper, sentences, tmp_path, capsys, monkeypatch):
    monkeypatch.setattr(type(whisper.engine), "part_seconds", 45.0)
    sounds = [np.pad(sound, (0, RATE)) for sound, _ in sentences]
    event, starts = np.concatenate(sounds), np.cumsum([0, *map(len, sounds)])
    soundfile.write(tmp_path / "phone.flac", soxr.resample(event[starts[2] :], RATE, 22_050), 22_050)
    soundfile.write(tmp_path / "laptop.wav", event[: starts[-3]], RATE)
    files = [str(tmp_path / name) for name in ("phone.flac", "laptop.wav")]
    assert main(["recognize", f"hf:{NAME}", *files, "--together", "--language=en", "--json", "--progress"]) == 0
    out, err = capsys.readouterr()
    words = (result := json.loads(out))["words"]
    assert errors(" ".join(text for _, text in sentences), result["text"]) < 0.15
    assert all(one["start"] <= one["end"] <= other["start"] for one, other in pairwise(words))
    assert words[-1]["end"] == pytest.approx(len(event) / RATE - 1.3, abs=0.5)
    assert min(words[0]["trust"][1], words[-1]["trust"][0]) > 0.5
    assert [line[:5] for line in err.splitlines()] == ["Heard"] * 2


def test_enhancing_helps_under_a_ring_and_leaves_hiss_alone(whisper, sentences, real_data):
    short, rng = [own for own in sentences[:5] if len(own[0]) < 6 * RATE], np.random.default_rng(0)
    sounds = [speech + Noise.parse("ringtone", RATE).draw(speech, -20, 0, rng) for speech, _ in short]
    sounds.append(short[0][0] + Noise.parse("white", RATE).draw(short[0][0], 10, 0, rng))
    plain, enhanced = (whisper.recognize_batch(sounds, RATE, enhance=on, language="en") for on in (False, True))
    before, after = (
        sum(errors(text, own.text) for (_, text), own in zip(short, found, strict=False)) for found in (plain, enhanced)
    )
    assert after < 0.75 * before
    assert enhanced[-1].words == plain[-1].words


@pytest.mark.parametrize("beams", [1, 3])
def test_another_architecture_goes_through_the_same_door(tmp_path, beams):
    vocabulary = {word: number for number, word in enumerate(["<s>", "<pad>", "</s>", "<unk>", *"abcdefgh"])}
    inner = tokenizers.Tokenizer(tokenizers.models.WordLevel(vocabulary, "<unk>"))
    special = {"bos_token": "<s>", "pad_token": "<pad>", "eos_token": "</s>", "unk_token": "<unk>"}
    tokenizer = transformers.PreTrainedTokenizerFast(tokenizer_object=inner, **special)
    sizes = {
        f"{half}_{name}": 2 for half in ("encoder", "decoder") for name in ("num_hidden_layers", "num_attention_heads")
    }
    config = transformers.MoonshineConfig(
        vocab_size=12, hidden_size=32, intermediate_size=16, initializer_range=0.5, decoder_start_token_id=0, **sizes
    )
    torch.manual_seed(0)
    network, extractor = (
        transformers.MoonshineForConditionalGeneration(config).eval(),
        transformers.Wav2Vec2FeatureExtractor(),
    )
    network.generation_config.update(num_beams=beams, max_length=12, suppress_tokens=[0, 1, 2, 3])
    for part in (network, tokenizer, extractor):
        part.save_pretrained(tmp_path)
    system, rng = load(f"hf:{tmp_path}"), np.random.default_rng(0)
    sounds = [rng.normal(size=size).astype(np.float32) for size in (9000, 20_000)]
    for sound, result in zip(sounds, system.recognize_batch(sounds, RATE, detect=False), strict=True):
        tokens = network.generate(extractor(sound, sampling_rate=RATE, return_tensors="pt").input_values)
        assert result.text == tokenizer.decode(tokens[0], skip_special_tokens=True) != ""
        assert 0 <= result.words[0].start <= result.words[-1].end <= len(sound) / RATE
        assert system.recognize(np.stack([sound, sound]), RATE, detect=False, channel="union").words[0].trust == (
            0.5,
            0.5,
        )
    assert system.recognize(sounds[0][:450], RATE, detect=False).has_path
    with pytest.raises(ValueError, match="cannot be told a language"):
        system.recognize(sounds[0], RATE, language="en")


def test_a_model_of_text_is_refused(tmp_path):
    transformers.T5Config().save_pretrained(tmp_path)
    with pytest.raises(ValueError, match="it is a t5 model, which is neither CTC nor"):
        load(f"hf:{tmp_path}")


@pytest.mark.parametrize("seed", range(3))
def test_the_tokens_edges_are_the_best_of_all(seed):
    torch.manual_seed(seed)
    attention = torch.rand(1, 4, 3).repeat_interleave(4, -1)  # Runs of four frames pass the smoothing unchanged.
    relative = ((attention - attention.mean(1)) / attention.std(1, correction=0))[0]

    def total(edges):
        return sum(own[first:stop].sum() for own, (first, stop) in zip(relative, pairwise(edges), strict=True))

    best = max(total([0, *inner, 12]) for inner in combinations_with_replacement(range(13), 3))
    assert total(token_edges(attention)).item() == pytest.approx(best.item(), abs=1e-4)


def test_a_loop_is_cut_to_one_turn_and_a_repeated_word_is_kept():
    assert without_loop([9, 8, *[1, 2, 3] * 11]) == [9, 8, 1, 2, 3]
    assert without_loop(said := [9, *[1, 2] * 6]) == said


def test_weights_that_are_cut_short_are_named(tmp_path):
    transformers.WhisperConfig().save_pretrained(tmp_path)
    (tmp_path / "model.safetensors").write_bytes(save({"weight": torch.zeros(99)})[:-9])
    with pytest.raises(ValueError, match=r"model\.safetensors is cut short or damaged"):
        load(f"hf:{tmp_path}")
