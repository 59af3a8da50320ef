import shutil
from collections import Counter

import numpy as np
import pytest
import soundfile

from union_torch.data import prepare, read_manifest
from union_torch.data.recipes import DIGITS, STRING_LENGTHS, _cut


def test_folders(tmp_path):
    for speaker, files in (("007", 8), ("lone", 1)):
        (tmp_path / "in" / speaker).mkdir(parents=True)
        for index in range(files):
            soundfile.write(tmp_path / "in" / speaker / f"{index}.wav", np.zeros(10), 8000)
    prepare("folders", tmp_path / "in", tmp_path / "out")
    splits = [read_manifest(tmp_path / "out" / f"{name}.csv") for name in ("train", "dev", "test")]
    assert [Counter(row.speaker for row in rows) for rows in splits] == [{"007": 5, "lone": 1}, {"007": 1}, {"007": 2}]
    assert len({row.audio.resolve(strict=True) for rows in splits for row in rows}) == 9


@pytest.mark.parametrize("recipe", ["fsdd", "an4", "folders", "librispeech", "speech-commands", "common-voice"])
def test_the_wrong_folder_is_named(tmp_path, recipe):
    with pytest.raises(ValueError, match=str(tmp_path)):
        prepare(recipe, tmp_path, tmp_path / "out")


def test_strings_use_every_recording_once():
    rng = np.random.default_rng(0)
    for count in range(2, 60):
        groups = list(_cut(list(range(count)), rng.permutation(STRING_LENGTHS).tolist()))
        assert [item for group in groups for item in group] == list(range(count))
        assert {len(group) for group in groups} <= set(STRING_LENGTHS)


@pytest.mark.xdist_group("real")
def test_fsdd(prepared):
    for split, copies in (("train", 240), ("dev", 120), ("test", 120)):
        words = Counter(word for row in read_manifest(prepared / "fsdd" / f"{split}.csv") for word in row.text.split())
        assert words == dict.fromkeys(DIGITS, copies)


@pytest.mark.xdist_group("real")
def test_an4(prepared):
    train, dev, test = (read_manifest(prepared / "an4" / f"{name}.csv") for name in ("train", "dev", "test"))
    assert (len(train) + len(dev), len(test)) == (139, 65)
    assert not {row.speaker for row in test} & {row.speaker for row in train + dev}
    assert len({row.speaker for row in read_manifest(prepared / "an4/speakers/test.csv")}) == 82
    words = [read_manifest(prepared / "an4/words" / f"{name}.csv") for name in ("train", "dev", "test")]
    assert (len(words[0]) + len(words[1]), len(words[2])) == (948, 130)


@pytest.mark.parametrize(
    ("root", "case", "container"), [("data/adults", str.lower, "FLAC"), ("tidigits", str.upper, "NIST")]
)
def test_tidigits(tmp_path, root, case, container):
    names = ["train/man/ae/1a", "train/man/aj/zb", "train/woman/ac/25oa", "test/man/ah/3a", "test/woman/ak/z9o4b"]
    for name in (*(f"{root}/{name}" for name in names), "data/children/test/boy/am/12a"):
        path = tmp_path / "corpus" / case(f"{name}.wav")
        path.parent.mkdir(parents=True, exist_ok=True)
        soundfile.write(path, np.zeros(2000), 20_000, format=container)
    prepare("tidigits", tmp_path / "corpus", tmp_path)
    splits = {name: read_manifest(tmp_path / f"{name}.csv") for name in ("train", "dev", "test")}
    assert {name: [row.text for row in rows] for name, rows in splits.items()} == {
        "train": ["one", "two five oh"],
        "dev": ["zero"],
        "test": ["zero nine oh four"],
    }
    assert len(splits["test"][0].read(8000)) == 800


def silent_files(folder, *names):
    for name in names:
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        soundfile.write(folder / name, np.zeros(2000), 16_000)


def texts(manifests):
    return {path.stem: [row.text for row in read_manifest(path)] for path in manifests}


def test_librispeech_keeps_its_parts_or_holds_speakers_out(tmp_path):
    for speaker, part in enumerate(["train-clean-100", "dev-clean", "test-clean", "test-other"], 1):
        silent_files(tmp_path / "in", f"{part}/{speaker}/7/{speaker}-7-0000.flac")
        (tmp_path / f"in/{part}/{speaker}/7/{speaker}-7.trans.txt").write_text(f"{speaker}-7-0000 IT'S {part}\n\n")
    assert texts(prepare("librispeech", tmp_path / "in", tmp_path)) == {
        "train": ["it's train-clean-100"],
        "dev": ["it's dev-clean"],
        "test": ["it's test-clean", "it's test-other"],
    }
    shutil.rmtree(tmp_path / "in/train-clean-100")
    speakers = [{row.speaker for row in rows} for rows in prepare("librispeech", tmp_path / "in", tmp_path).values()]
    assert speakers == [{"2"}, {"3"}, {"4"}]
    (tmp_path / "in/dev-clean/2/7/2-7.trans.txt").write_text("2-7-0001 GONE")
    with pytest.raises(FileNotFoundError, match="lists 2-7-0001"):
        prepare("librispeech", tmp_path / "in", tmp_path)


def test_speech_commands_are_split_by_speaker(tmp_path):
    names = "right/bb05582b_nohash_3.wav", "go/a69b9b3e_nohash_0.wav", "yes/004ae714_nohash_0.wav"
    silent_files(tmp_path / "in", *names, "_background_noise_/pink_noise.wav")
    with pytest.warns(UserWarning, match="pink_noise.wav is skipped"):
        found = texts(prepare("speech-commands", tmp_path / "in", tmp_path))
    assert found == {"test": ["right"], "dev": ["go"], "train": ["yes"]}


def test_common_voice_keeps_quotation_marks(tmp_path):
    silent_files(tmp_path / "clips", "a.mp3", "b.mp3")
    (tmp_path / "train.tsv").write_text(
        'client_id\tpath\tsentence\tage\nx\ta.mp3\t"Oui, dit-il.\t\ny\tb\tÇa va\t\n', "utf-8"
    )
    assert texts(prepare("common-voice", tmp_path, tmp_path / "out")) == {"train": ['"oui, dit-il.', "ça va"]}
    (tmp_path / "dev.tsv").write_text("client_id\tpath\tsentence\nx\tc.mp3\tnon\n")
    with pytest.raises(FileNotFoundError, match=r"dev\.tsv, line 2 lists .*c\.mp3"):
        prepare("common-voice", tmp_path, tmp_path / "out")
