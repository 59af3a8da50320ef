import os

import numpy as np
import pytest
import soundfile

from union_torch.data import prepare
from union_torch.data.folders import find_audio


def record(folder, *names):
    for name in names:
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        with (folder / name).open("wb") as file:
            soundfile.write(file, np.zeros(99), 8000, format="WAV")


def test_every_audio_file_is_found_or_named(tmp_path):
    used = ["a/c.flac", "b.WAV", "clip.webm", "no suffix", "old.wav.bak"]
    record(tmp_path, *used, ".hidden.wav", ".takes/d.wav")
    (tmp_path / "notes.txt").write_text("Recorded on Monday.")
    (tmp_path / "take.raw").write_bytes(bytes(99))
    (tmp_path / "lost").symlink_to("nowhere")
    os.mkfifo(tmp_path / "pipe.wav")
    with pytest.warns(UserWarning, match="is skipped") as caught:
        assert find_audio(tmp_path) == [tmp_path / name for name in used]
    named = {str(warning.message).removeprefix(f"{tmp_path}/").partition(" is skipped: ")[0] for warning in caught}
    assert named == {".hidden.wav", ".takes/d.wav", "take.raw", "lost", "pipe.wav"}


def test_links_are_followed_and_a_cycle_ends(tmp_path):
    record(tmp_path, *(f"{speaker}/{take}.wav" for speaker in ("all/ana", "all/ben", "elsewhere") for take in range(4)))
    (tmp_path / "all/cy").symlink_to(tmp_path / "elsewhere")
    (tmp_path / "all/ana/back").symlink_to(tmp_path / "all")
    with pytest.warns(UserWarning, match="back is skipped: it is the folder .*all again"):
        manifests = prepare("folders", tmp_path / "all", tmp_path / "out")
    assert sorted(row.speaker for rows in manifests.values() for row in rows) == sorted(["ana", "ben", "cy"] * 4)
