"""The largest inputs that are read. ``docs/reference/files.md`` lists them."""

MAX_HOURS = 12
MAX_CHANNELS = 64
SAMPLE_RATES = (1000, 768_000)
MAX_PIPE_BYTES = 8 << 30
MAX_MANIFEST_BYTES = 1 << 30


def check_audio(name: str, samples: float, channels: int, rate: int) -> None:
    if not SAMPLE_RATES[0] <= rate <= SAMPLE_RATES[1]:
        raise ValueError(
            f"{name} has a sample rate of {rate} Hz; it must be between {SAMPLE_RATES[0]} and {SAMPLE_RATES[1]}"
        )
    if channels > MAX_CHANNELS:
        raise ValueError(f"{name} has {channels} channels; the limit is {MAX_CHANNELS}")
    if samples * max(1, channels / 2) > MAX_HOURS * 3600 * rate:
        raise ValueError(f"{name} is longer than the limit, {MAX_HOURS} hours of stereo; cut it into shorter files")
