import pytest

from union_torch.data import Utterance, read_manifest, write_manifest


def test_rows_survive_writing_and_reading(tmp_path):
    rows = [
        Utterance(tmp_path / 'a, "b".wav', "one two", "007", 0.5, 2.0, {"handset": "=x"}),
        Utterance(tmp_path / "sub" / "é.wav", "", "NA", extra={"handset": ""}),
    ]
    write_manifest(tmp_path / "list.csv", rows)
    assert read_manifest(tmp_path / "list.csv") == rows
    assert "\nsub/é.wav," in (tmp_path / "list.csv").read_text()


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "no 'audio' column"),
        ("audio,text\na.wav,one", "no 'speaker' column"),
        ("audio,speaker\n", "lists no recordings"),
        ("audio,speaker\na.wav,x\nb.wav,", "line 3: its speaker is empty"),
        ("audio,speaker\na.wav,x,y", "line 2: it has 3 cells"),
        ("audio,speaker,start\na.wav,x,soon", "line 2: its start must be a number of seconds, not 'soon'"),
        ("audio,speaker,start,end\na.wav,x,2,1", "line 2: its end, 1, is not after its start, 2"),
    ],
)
def test_faults_are_named(tmp_path, content, message):
    (tmp_path / "list.csv").write_text(content)
    with pytest.raises(ValueError, match=message):
        read_manifest(tmp_path / "list.csv", require=["speaker"])
