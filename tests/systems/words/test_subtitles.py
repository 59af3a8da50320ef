import re
import subprocess

import numpy as np
import pytest

from union_torch.cli import main
from union_torch.systems import Recognition, Word, subtitles


def spoken(*words):
    return Recognition(tuple(Word(*word) for word in words), 0)


def test_cues_end_with_sentences_and_at_pauses():
    result = spoken(("Mr.", 0, 0.2), ("Poe?", 0.2, 0.5), ("Yes", 0.6, 0.9), ("now", 3661, 3663.25))
    assert subtitles(result) == (
        "1\n00:00:00,000 --> 00:00:00,600\nMr. Poe?\n\n2\n00:00:00,600 --> 00:00:01,600\nYes\n\n"
        "3\n01:01:01,000 --> 01:01:03,250\nnow\n\n"
    )
    assert (subtitles(spoken()), subtitles(spoken(), "vtt")) == ("", "WEBVTT\n\n")


@pytest.mark.parametrize("kind", ["srt", "vtt"])
@pytest.mark.parametrize("seed", range(3))
def test_ffmpeg_reads_back_every_word_as_text(tmp_path, kind, seed):
    rng, odd = np.random.default_rng(seed), ["<b>", "-->", "a&amp;b", "1", "café.", "x" * 30, "go", "on"]
    times = rng.choice([0, 0.1, 0.9], 120).cumsum().reshape(-1, 2)
    result = spoken(*((str(rng.choice(odd)), *own) for own in times))
    (tmp_path / f"a.{kind}").write_text(subtitles(result, kind), "utf-8")
    read = subprocess.check_output(["ffmpeg", "-v", "error", "-i", tmp_path / f"a.{kind}", "-f", "ass", "-"]).decode()
    cues = re.findall(r"Dialogue: 0,([\d:.]+),([\d:.]+),Default,,0,0,0,,(.*)", read.replace("\r", ""))
    assert " ".join(text for *_, text in cues).replace("\\N", " ").replace("\u2060", "") == result.text
    assert (edges := [time for cue in cues for time in cue[:2]]) == sorted(edges)


def test_the_command_writes_one_recording(digits_model, rows, capsys):
    assert main(["recognize", str(digits_model), str(rows[0].audio), "--format", "vtt"]) == 0
    assert (
        re.fullmatch(r"WEBVTT\n\n1\n\S+ --> \S+\n(.*)\n\n", capsys.readouterr().out, re.DOTALL)[1].split()
        == rows[0].text.split()
    )
    assert main(["recognize", str(digits_model), str(rows[0].audio), str(rows[1].audio), "--format", "srt"]) == 1
    assert "subtitles are of one recording, not 2" in capsys.readouterr().err
