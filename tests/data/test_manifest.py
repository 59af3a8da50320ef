import json
import unicodedata

import pytest

from tests.helpers import mutations
from union_torch.data import DataError, Utterance, read_manifest, write_manifest


def test_rows_survive_writing_and_reading(tmp_path):
    rows = [
        Utterance(tmp_path / 'a, "b".wav', "one two", "007", 0.5, 2.0, 2, {"handset": "=x"}),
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
        ("path,file,speaker\na.wav,b.wav,x", "line 1: both 'path' and 'file' could be the audio"),
        ("audio;speaker;start;end\na.wav;x;0,5;1.250", r"line 2: its end, 1\.250, could be decimal or thousands"),
        ('audio,speaker\na.wav,"x\nb.wav,y\n', "line 2: a quotation mark is left open"),
        ('{"audio": "a.wav", "speaker": "x"}\n{"audio": ', "line 2: it is not one whole JSON object"),
        ('{"audio": "a.wav", "speaker": ' + "[" * 9999, "line 1"),
    ],
    ids=lambda text: text[:40],
)
def test_faults_are_named(tmp_path, content, message):
    (tmp_path / "list.csv").write_text(content)
    with pytest.raises(ValueError, match=message):
        read_manifest(tmp_path / "list.csv", require=["speaker"])


CLEAN = "audio,text,speaker,start,end\nsub/café.wav,zéro one,007,0.5,1.25\nb.wav,two,NA,,\n"
VARIANTS = {
    "BOM": CLEAN.encode("utf-8-sig"),
    "UTF-16": CLEAN.replace(",", "\t").encode("utf-16"),
    "UTF-16 unmarked": CLEAN.encode("utf-16-le"),
    "decimal commas": CLEAN.replace(",", ";").replace(".5", ",5").replace(".25", ",250"),
    "CRLF": CLEAN.replace("\n", "\r\n"),
    "CR": CLEAN.replace("\n", "\r"),
    "title": f'My "audio list, 2024\n\n{CLEAN}',
    "empty rows and columns": CLEAN.replace("\n", ",\n,,,,,\n\n"),
    "headers": CLEAN.replace("audio,text,speaker,start,end", " Audio Path, TRANSCRIPT ,Speaker ID,Start (s),End_Time"),
    "backslashes": CLEAN.replace("sub/", ".\\sub\\"),
    "decomposed accents": unicodedata.normalize("NFD", CLEAN),
    "mixed case": CLEAN.replace("zéro one", "ZÉRO  One"),
    "JSON Lines": '{"path": "sub/caf\\u00e9.wav", "text": "zéro one", "speaker": "007", "start": 0.5, "end": 1.25}\n'
    '\n{"audio_filepath": "b.wav", "transcript": "two", "speaker": "NA", "start": null}',
}


@pytest.fixture
def expected(tmp_path):
    (tmp_path / "sub").mkdir()
    (tmp_path / "sub" / "café.wav").touch()
    return [
        Utterance(tmp_path / "sub/café.wav", "zéro one", "007", 0.5, 1.25),
        Utterance(tmp_path / "b.wav", "two", "NA"),
    ]


@pytest.mark.parametrize("content", VARIANTS.values(), ids=VARIANTS)
def test_files_as_people_save_them(tmp_path, expected, content):
    (tmp_path / "list.txt").write_bytes(content if isinstance(content, bytes) else content.encode())
    assert read_manifest(tmp_path / "list.txt") == expected


def test_an_offset_and_a_duration_give_the_span(tmp_path):
    (tmp_path / "a.jsonl").write_text('{"audio_filepath": "a.wav", "offset": 2, "duration": 1.5, "speaker": 7}')
    (row,) = read_manifest(tmp_path / "a.jsonl")
    assert (row.start, row.end, row.speaker) == (2, 3.5, "7")


def test_every_bad_row_is_listed_at_once(tmp_path):
    (tmp_path / "list.csv").write_text("audio,speaker,start\na.wav,,\nb.wav,x,\nc.wav,x,-1\nd.wav\n")
    with pytest.raises(DataError) as error:
        read_manifest(tmp_path / "list.csv", require=["speaker"])
    assert sorted(problem.split("line ")[1][0] for problem in error.value.problems) == ["2", "4", "5"]


def test_a_kaldi_folder_whose_commands_are_never_run(tmp_path):
    files = {
        "wav.scp": f"r1 my file.wav\nr2 /opt/sph2pipe -f wav -p -c 2 call.sph |\nr3 touch {tmp_path}/ran |\n"
        "r4 sph2pipe -f wav a.sph | sox - -t wav - |\n",
        "segments": "u1 r1 0.5 -1\nu2 r2 1 2\nu3 r3 0 1\nu4 r4 0 1\nu5 r9 0 1\n",
        "text": "u1 ONE Two\nu2\nu6 six\n",
        "utt2spk": "u1 007\nu2 NA\n",
    }
    for name, content in files.items():
        (tmp_path / name).write_text(content)
    problems = []
    assert read_manifest(tmp_path, report=problems.append) == [
        Utterance(tmp_path / "my file.wav", "one two", "007", 0.5, extra={"id": "u1", "recording": "r1"}),
        Utterance(tmp_path / "call.sph", "", "NA", 1, 2, 2, {"id": "u2", "recording": "r2"}),
    ]
    assert [problem.removeprefix(f"{tmp_path}/")[:28] for problem in problems] == [
        "text, line 3: u6 is not in s",
        "wav.scp, line 3: commands ar",
        "wav.scp, line 4: commands ar",
        "segments, line 5: it must gi",
    ]
    assert not (tmp_path / "ran").exists()


@pytest.mark.parametrize(
    "text", ["да".encode("cp1251"), "şey".encode("cp1254"), "zéro".encode("cp1252"), "zéro".encode() + b" \xe9"]
)
def test_other_code_pages_are_not_misread(tmp_path, text):
    (tmp_path / "list.csv").write_bytes(b"audio,text\na.wav," + text)
    with pytest.raises(ValueError, match=r"line 2: .* save it as UTF-8"):
        read_manifest(tmp_path / "list.csv")


def test_common_voice_with_bare_quotes_and_its_clips_folder(tmp_path):
    (tmp_path / "clips").mkdir()
    sentences = ['"Eight, nine.', 'He said "six"', '"Two" and "four"', 'Seven."']
    for number in range(4):
        (tmp_path / "clips" / f"{number}.mp3").touch()
    lines = [f"c{number}\t{number}.mp3\t{sentence}\t2\n" for number, sentence in enumerate(sentences)]
    (tmp_path / "test.tsv").write_text("".join(["client_id\tpath\tsentence\tup_votes\n", *lines]))
    rows = read_manifest(tmp_path / "test.tsv", keep_case=True)
    assert [(row.audio, row.text) for row in rows] == [
        (tmp_path / f"clips/{n}.mp3", text) for n, text in enumerate(sentences)
    ]


def test_a_quoted_cell_of_a_tsv_may_hold_a_line_break(tmp_path):
    (tmp_path / "list.tsv").write_text('audio\ttext\tspeaker\na.wav\t"one\n""two"""\tx\nb.wav\t"six"\ty\n')
    assert [row.text for row in read_manifest(tmp_path / "list.tsv")] == ['one "two"', "six"]


ROWS = [{"audio": "a.wav", "text": "one", "start": 1, "end": -1.0}, {"audio": "b.wav", "text": "two"}]


@pytest.mark.parametrize("indent", [None, 2])
@pytest.mark.parametrize("content", [ROWS, {"version": 1, "data": ROWS}, dict(zip("xy", ROWS, strict=True))])
def test_json_in_one_piece(tmp_path, content, indent):
    (tmp_path / "list.json").write_text(json.dumps(content, indent=indent))
    rows = read_manifest(tmp_path / "list.json")
    assert [(row.audio.name, row.text, row.start, row.end) for row in rows] == [
        ("a.wav", "one", 1, None),
        ("b.wav", "two", None, None),
    ]


def test_kaldi_segments_to_the_end_and_on_a_channel(tmp_path):
    (tmp_path / "wav.scp").write_text("r a.wav\n")
    (tmp_path / "segments").write_text("u r 0.5 -1.0\nv r 1 -1.00 1\n")
    assert [(row.start, row.end, row.channel) for row in read_manifest(tmp_path)] == [(0.5, None, None), (1, None, 2)]


def test_a_manifest_past_the_limit_is_not_read(tmp_path):
    with (tmp_path / "huge.csv").open("wb") as file:
        file.truncate(2**30 + 1)
    with pytest.raises(ValueError, match=r"huge\.csv is larger than the limit"):
        read_manifest(tmp_path / "huge.csv")


@pytest.mark.parametrize("name", ["list.csv", "wav.scp", "segments"])
def test_any_input_gives_rows_or_an_error_that_names_the_file(tmp_path, name):
    seeds = [CLEAN, *VARIANTS.values(), json.dumps(ROWS, indent=1), "audio\tchannel\toffset\tduration\na\t1\t2\t3\n"]
    seeds = {"wav.scp": ["r sph2pipe -f wav -c 2 a.sph |\ns b.wav\n"], "segments": ["u r 0.5 -1 0\nv r 1 2\n"]}.get(
        name, seeds
    )
    (tmp_path / "wav.scp").write_text("r a.wav\n")
    outcomes = set()
    for content in mutations(seeds, 1500):
        (tmp_path / name).write_bytes(content)
        try:
            rows = read_manifest(tmp_path / name if name == "list.csv" else tmp_path)
        except ValueError as error:
            assert str(tmp_path) in str(error), content  # noqa: PT017
            outcomes.add("error")
        else:
            assert rows, content
            assert all(0 <= (row.start or 0) < (row.end or 1e400) and str(row) for row in rows), content
            outcomes.add("rows")
    assert outcomes == {"error", "rows"}
