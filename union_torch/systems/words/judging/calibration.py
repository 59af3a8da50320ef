"""What misfits mean for each kind of model. ``benchmarks/calibration.py`` fits these numbers on dev data."""

from typing import NamedTuple


class Calibration(NamedTuple):
    """``docs/reference/methods.md`` says what each weight is of.

    Attributes:
        part: They give the misfit of a part of a path.
        word: They give that of a word.
        alarms: They give the log of the false alarms an hour that are as good as a phrase that was spotted.
        talk: The misfit of a frame under the model of any speech.
        spotted: The same where phrases are spotted. It lets worse fits be considered.
        chosen: The share of those alarms that phrases get which people choose, and which are not cut from other talk.
    """

    part: tuple[float, ...]
    word: tuple[float, ...]
    alarms: tuple[float, ...]
    talk: float = 0.2
    spotted: float = 0.3
    chosen: float = 1.0


# fmt: off
PHONE_NETWORK = Calibration(
    part=(-0.4145, 0.0504, 0.3393, 0.2075, 0.2383, 0.0295, -0.0833, -0.4513, 0.0431, -0.1156, 0.1225),
    word=(0.094, 0.0301, -0.023, 0.0825),
    alarms=(9.2407, -0.7693, -0.2125, 1.3555, 0.0026, 0.0281, 1.1155, -2.4084, 17.7593, 0.1928, 1.3646, -0.036, -0.517,
            -15.4485, 0.6096, 0.6968, -1.7893),
    talk=0.3,
    spotted=0.4,
    chosen=0.3,
)
GAUSSIANS = Calibration(
    part=(-0.1098, 0.0431, -0.0081, 0.2935, 0.459, 0.0, -0.0214, 0.2905, -0.0036, -0.1509, 0.0972),
    word=(0.1248, 0.0144, -0.0113, 0.0393),
    alarms=(7.2621, -0.1938, 0.0811, 0.0468, 0.4049, 0.0, 0.243, -4.0583, 27.0501, -0.553, 1.2841, 0.0, -0.8005, 5.7807,
            0.8797, 0.553, -0.6163),
)
CTC = Calibration(
    part=(-0.044, 0.0683, 0.2287, 0.0539, -0.0718, 0.0, -0.0804, 0.3934, 0.0511, -0.1481, 0.1485),
    word=(0.0441, 0.0172, 0.0055, 0.0),
    alarms=(3.3837, -0.2273, 0.0725, 0.2759, 0.5801, 0.0, 0.8984, -2.8443, 9.0608, 0.8167, 0.8485, 0.0, 0.5091, -4.2121,
            0.2164, 1.0386, -0.0789),
)
# fmt: on
