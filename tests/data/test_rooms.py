import numpy as np
import pytest
import soundfile
from pyroomacoustics.experimental import measure_rt60

from union_torch.data import Room

RNG = np.random.default_rng(0)


@pytest.mark.parametrize("seconds", [0.2, 0.6, 1.5])
def test_a_generated_room_has_its_reverberation_time_and_unit_energy(seconds):
    (response,) = Room.parse(seconds, 16_000).draw(1, 0, RNG)
    assert measure_rt60(response, 16_000, decay_db=30) == pytest.approx(seconds, rel=0.08)
    assert np.square(response).sum() == pytest.approx(1, abs=1e-4)


def test_recorded_responses_take_turns_with_their_channels_and_without_their_delay(tmp_path):
    for name, channels in (("a.wav", 1), ("b.flac", 3)):
        soundfile.write(tmp_path / name, np.pad(np.full((1, channels), 0.5), ((800, 800), (0, 0))), 8000)
    room = Room.parse(str(tmp_path), 8000)
    assert [room.draw(1, turn, RNG).argmax(1).tolist() for turn in range(3)] == [[16], [16] * 3, [16]]


@pytest.mark.parametrize(
    ("spec", "message"), [("0", "0.01 to 10"), ("0.8-0.2", "rising"), ("nan", "T60"), ("hall", "neither a file")]
)
def test_a_bad_room_is_refused_with_the_reason(spec, message):
    with pytest.raises((ValueError, FileNotFoundError), match=message):
        Room.parse(spec, 8000)
