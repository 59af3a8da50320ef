"""What every method gains over its own baseline, in a condition that it is meant for, and what it costs.

    UNION_TORCH_DATA=FOLDER python benchmarks/gains.py [--only SUITE...] [--work DIR]

``make docs`` then makes the table in benchmarks/results/gains.md.
"""

import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
import rooms
import scipy.signal
import tasks
import torch
from corpora import VARIANTS, WIDE, Bench, main, recipe
from pretrained import word_errors
from tasks import Task

import union_torch
import union_torch.functional as F
from union_torch.data import read_manifest
from union_torch.data.dictionary import Dictionary
from union_torch.doctor.clock import race
from union_torch.systems import MVDR, Dereverberation, MaskedMVDR, Separation
from union_torch.training import adapt, learn, train

Method = Callable[[Task], Sequence[str]]


def using(system: union_torch.Recognizer, **options: object) -> Method:
    def run(task: Task) -> list[str]:
        grammar = {"grammar": task.grammar, "reject": False}
        grammar = grammar if isinstance(system, union_torch.systems.PhoneRecognizer) else {}
        pipeline = system.pipeline(task.rate, **grammar, **options)
        heard = [pipeline.read(sound, task.rate) for sound in task.sounds]
        return [result.text for result in pipeline.decide(heard, task.noises)]

    return run


def compare(condition: str, task: Task, methods: Mapping[str, Method]) -> Iterator[dict]:
    """The first method is the baseline."""
    first = None
    for name, method in methods.items():
        method(task.every(len(task.sounds)))
        start, guesses = time.process_time(), method(task)
        spent, errors = time.process_time() - start, word_errors(task.truths, guesses)
        first = first or (name, errors, spent)
        yield {
            "condition": condition,
            "method": name,
            "baseline": first[0],
            "word_errors": round(errors, 1),
            "errors_removed": round(100 - 100 * errors / first[1]) if first[1] else "",  # There were none to remove.
            "cost": round(spent / first[2], 1),
            "recordings": len(task.truths),
            "recordings_right": tasks.percent(
                truth == guess for truth, guess in zip(task.truths, guesses, strict=True)
            ),
        }


def _conditions(bench: Bench, step: int = 1) -> dict[str, Task]:
    task = tasks.strings(bench).every(step)
    levels = {"Band noise, 0 dB": ("band", 0), "Rings, 0 dB": ("recorded", 0), "Wide-band, 5 dB": ("wide", 5)}
    return {name: task.in_noise(bench.noise(noise), snr) for name, (noise, snr) in levels.items()}


def gains_rooms(bench: Bench) -> Iterator[dict]:
    dry, wet = (bench.system("fsdd", name) for name in ("digits", "digits@rooms"))
    task = rooms.in_room(tasks.strings(bench), 0.6, 2)
    methods = {
        "The default": using(dry),
        "`--stages dereverberate`": using(dry, stages="dereverberate"),
        "`train --room 0.2-0.9`": using(wet),
        "Both": using(wet, stages="dereverberate"),
    }
    yield from compare("A room of T60 0.6 s, at 2 m", rooms.microphones(task, 1), methods)
    methods = {"One microphone": using(dry, channel=1), "`--stages dereverberate`": using(dry, stages="dereverberate")}
    yield from compare("The same, four microphones", task.every(2), methods)


def gains_arrays(bench: Bench) -> Iterator[dict]:
    dry, wet = (bench.system("fsdd", name) for name in ("digits", "digits@rooms"))
    task, english = tasks.strings(bench).every(2), union_torch.load("english")
    noises = [task.in_noise(bench.noise(name), 0).noises for name in ("wide", "recorded")]
    heard = rooms.in_room(task, 0.3, 1.5, [noises[turn // rooms.ROOMS % 2][turn] for turn in range(len(task.sounds))])
    methods = {
        "One microphone": using(dry, channel=1),
        "Their mean": using(dry),
        "`--channel union`": using(dry, channel="union"),
    }
    methods |= {f"`--stages {name}`": using(dry, stages=name) for name in ("delay-and-sum", "mvdr", "mvdr-union")}
    methods |= {
        "`--channel beamform`": using(dry, channel="beamform"),
        "The same after `dereverberate`": using(dry, channel="beamform", stages="dereverberate"),
        "The same, with `train --room`": using(wet, channel="beamform", stages="dereverberate"),
    }
    yield from compare("Four microphones, a noise at 0 dB", heard, methods)
    channels = {"One microphone": 1, "`--channel union`": "union", "`--channel beamform`": "beamform"}
    yield from compare(
        "The same, with `english`", heard, {name: using(english, channel=own) for name, own in channels.items()}
    )
    dead = replace(
        heard,
        sounds=[
            np.r_[sound[:3], np.random.default_rng(0).normal(0, sound.std(), sound[:1].shape)] for sound in heard.sounds
        ],
    )
    yield from compare(
        "The same, one giving only hiss", dead, {name: using(dry, channel=own) for name, own in channels.items()}
    )

    def separated(task: Task) -> Sequence[str]:
        """Of the two talkers that come out, the one that is nearer the truth."""
        pairs = [Separation(8000)(torch.tensor(sound[None]))[0].numpy() for sound in task.sounds]
        both = zip(*(using(dry, channel=channel)(replace(task, sounds=pairs)) for channel in (1, 2)), strict=True)
        return [
            min(own, key=lambda text: word_errors([truth], [text]))
            for truth, own in zip(task.truths, both, strict=True)
        ]

    other = tasks.sentences(bench).sounds
    talk = rooms.microphones(
        rooms.in_room(
            task, 0.2, 1, [scipy.signal.decimate(other[turn % len(other)], 2) for turn in range(len(task.sounds))]
        ),
        2,
    )
    yield from compare(
        "Two talkers, two microphones",
        talk,
        {"One microphone": using(dry, channel=1), "`enhance --stages separate`": separated},
    )


def gains_front_ends(bench: Bench) -> Iterator[dict]:
    task, kinds = tasks.strings(bench), ("pncc", "warped-mvdr", "rasta-plp", "normalize_variance")
    tilted = replace(task, sounds=[scipy.signal.lfilter([1, -0.97], [1], sound) for sound in task.sounds])
    forms = {"wide-band, 10 dB": task.in_noise(bench.noise("wide"), 10), "a tinny microphone": tilted}
    for label, plain, end, scoring in (
        ("Subband", "digits-small", "", "adaptive"),
        ("Full-band", "fullband-small", "-fullband", "product"),
    ):
        models = {"Mel cepstra": plain} | {f"`{kind}`": kind + end for kind in kinds}
        for condition, form in forms.items():
            methods = {name: using(bench.system("fsdd", own), scoring=scoring) for name, own in models.items()}
            yield from compare(f"{label} features; {condition}", form, methods)


def gains_scorers(bench: Bench) -> Iterator[dict]:
    system = bench.system("fsdd", "digits")
    names = [
        "product",
        "union:2",
        "exact:5",
        "duration",
        "multiband",
        "oracle",
        "full-combination",
        "posterior",
        "adaptive",
    ]
    methods = {f"`{name}`": using(system, scoring=name) for name in names}
    yield from compare("Scorers; rings, 0 dB", _conditions(bench)["Rings, 0 dB"], methods)
    names = ["product", "segment-fixed", "segment", "adaptive", "segment+adaptive"]
    methods = {f"`{name}`": using(system, scoring=name) for name in names}
    task = tasks.strings(bench).in_noise(bench.noise("burst:0.2:bursts"), -10)
    yield from compare("Scorers; a burst over 20%, -10 dB", task, methods)


def gains_models(bench: Bench) -> Iterator[dict]:
    task, small = _conditions(bench)["Rings, 0 dB"], {"subband-mfcc": "digits-small", "fullband-mfcc": "fullband-small"}
    small |= {name: f"{name}-small" for name in ("frequency-filtered", "subband-mfcc-and-filtered", "log-mel")}
    methods = {f"`{name}`": using(bench.system("fsdd", own), scoring="adaptive") for name, own in small.items()}
    yield from compare("Linear front ends, with `adaptive`; rings, 0 dB", task, methods)
    models = {"`gmm`": "digits", "`network`": "digits-neural"}
    methods = {name: using(bench.system("fsdd", own), scoring="adaptive") for name, own in models.items()}
    methods["`phone-network`: `english`, which never heard FSDD"] = using(union_torch.load("english"))
    yield from compare("Acoustic models; rings, 0 dB", task, methods)


def gains_compensations(bench: Bench) -> Iterator[dict]:
    system, wide = bench.system("fsdd", "digits"), _conditions(bench, 2)["Wide-band, 5 dB"]
    names = ["pmc", "pmc-broad", "pmc-v", "pmc-differences", "pmc-lognormal", "pmc-lognormal-v", "pmc-mask"]
    names += ["vts", "jud", "bpc", "bpc-uniform", "bpc-pmc", "bpc-pmc-lognormal"]
    adaptive = partial(using, system, scoring="adaptive")
    methods = {"`adaptive` alone": adaptive()} | {f"`{name}`": adaptive(compensation=name) for name in names}
    yield from compare("Changing the model; wide-band, 5 dB", wide, methods)
    estimates = ("track", "first", "minimum", "learned", "oracle")
    methods = {f"`{name}`": adaptive(compensation="pmc", noise_estimate=name) for name in estimates}
    yield from compare("Noise estimates for `pmc`; wide-band, 5 dB", wide, methods)
    each = partial(using, bench.system("fsdd", "digits-small@environments"), scoring="adaptive")
    methods = {f"`{name}`": each(compensation=name) for name in ("none", "environment", "pmc")}
    yield from compare("A model for each noise; wide-band, 5 dB", wide, methods)
    posterior = partial(using, system, scoring="posterior")
    methods = {"`posterior` alone": posterior(), "`mask-weights`": posterior(compensation="mask-weights")}
    methods["The same, learned noise"] = posterior(compensation="mask-weights", noise_estimate="learned")
    yield from compare("A prior for the union; rings, 0 dB", _conditions(bench, 2)["Rings, 0 dB"], methods)
    system, rows = bench.system("fsdd", "fullband-small"), bench.manifest("fsdd", "train")
    system = learn(learn(system, "sparse", rows), "splice", rows, noises=[bench.noise(f"wide/{name}") for name in WIDE])
    names = ["subtraction", "wiener", "vts-features", "splice", "imputation", "uncertainty", "sparse"]
    methods = {"Untreated": using(system)} | {f"`{name}`": using(system, compensation=name) for name in names}
    yield from compare("Full-band model; wide-band, 5 dB", wide, methods)
    plain, ring = bench.system("fsdd", "fullband-small"), bench.noise("recorded/phone_ring_electronic")
    methods = {"Untreated": using(plain)} | {
        f"`--stages {name}`": using(plain, stages=name.replace("FILE", ring)) for name in ("nmf", "nmf:FILE", "union")
    }
    yield from compare("Full-band model; one ring, 0 dB", tasks.strings(bench).every(2).in_noise(ring, 0), methods)


def gains_masks(bench: Bench) -> Iterator[dict]:
    product = partial(using, bench.system("fsdd", "log-mel"), scoring="product")
    names = ("missing", "missing-bounded", "missing-soft", "max", "fragments")
    methods = {"`product` alone": product()} | {f"`{name}`": product(compensation=name) for name in names}
    for estimate in ("learned", "oracle"):
        methods[f"`missing-bounded`, {estimate} noise"] = product(
            compensation="missing-bounded", noise_estimate=estimate
        )
    yield from compare("Log mel model; rings, 0 dB", _conditions(bench, 3)["Rings, 0 dB"], methods)


def gains_training(bench: Bench) -> Iterator[dict]:
    models = {"EM alone": "digits-em", "`gradient.objective: mmi`": "digits", "`gradient.objective: mpe`": "digits-mpe"}
    methods = {name: using(bench.system("fsdd", own), compensation="pmc") for name, own in models.items()}
    yield from compare("Training; wide-band, 5 dB", task := _conditions(bench)["Wide-band, 5 dB"], methods)
    models = {
        "Clean training": "digits-small",
        "`train --noise`": "digits-small@multi-condition",
        "`adaptive.noise_rounds: 4`": "noise-adaptive@multi-condition",
    }
    methods = {name: using(bench.system("fsdd", own), compensation="vts") for name, own in models.items()}
    yield from compare("Training for `vts`; wide-band, 5 dB", task, methods)


def _by_speaker(systems: Sequence[union_torch.Recognizer], own: Sequence[Task], **options: object) -> Method:
    """Each system on its own speaker's task, whatever task it is given."""
    return lambda _: [
        text for system, task in zip(systems, own, strict=True) for text in using(system, **options)(task)
    ]


def _together(own: Sequence[Task]) -> Task:
    return Task([sound for task in own for sound in task.sounds], [text for task in own for text in task.truths], "")


def gains_adaptation(bench: Bench) -> Iterator[dict]:
    """Small models that never heard one FSDD speaker are adapted on 20 of their strings."""
    parts, found, own = (
        {split: read_manifest(bench.manifest("fsdd", split)) for split in ("train", "dev", "test")},
        [],
        [],
    )
    for speaker in ("george", "nicolas", "yweweler"):
        theirs, others = (
            {split: [row for row in rows if (row.speaker == speaker) == mine] for split, rows in parts.items()}
            for mine in (True, False)
        )
        config, data = union_torch.Config.load(*VARIANTS["digits-small"]), theirs["train"][:20]
        plain, shared = (
            train(config.replace({"adaptive.speaker_rounds": rounds}), others["train"], others["dev"][::16])
            for rounds in (0, 4)
        )
        names = ("map", "mllr", "mllr-classes", "cmllr", "mllr+map")
        systems = {"Unadapted": plain} | {f"`{name}`": adapt(plain, data, method=name) for name in names}
        systems["`mllr+map`, no transcripts"] = adapt(plain, [replace(row, text=None) for row in data])
        found.append(systems | {"`cmllr`, after `adaptive.speaker_rounds: 4`": adapt(shared, data, method="cmllr")})
        own.append(tasks.read(theirs["test"], "", rate=8000))
    methods = {name: _by_speaker([systems[name] for systems in found], own, compensation="pmc") for name in found[0]}
    yield from compare("A new speaker", _together(own), methods)


def _first_minute(rows: Sequence[union_torch.data.Utterance]) -> int:
    return int(np.searchsorted(np.cumsum([len(row.read(8000)) for row in rows]), 60 * 8000))


def learners(bench: Bench, split: str = "test") -> Iterator[tuple[list, Task]]:
    """Speakers of speechocean762 whom ``english`` never heard: a minute, and the rest under a loop of 300 words."""
    recipe("english").write_manifests(bench.data, folder := bench.work / "english", [])
    known = Dictionary.load("cmudict").words
    rows = [
        row for row in read_manifest(folder / "speechocean" / f"{split}.csv") if set(row.text.split()) <= known.keys()
    ]
    words = [word for row in rows for word in row.text.split()]
    for speaker in sorted({row.speaker for row in rows}):
        own = [row for row in rows if row.speaker == speaker]
        if rest := own[(count := _first_minute(own)) :]:
            loop = list(dict.fromkeys([*(word for row in rest for word in row.text.split()), *words]))[:300]
            yield own[:count], tasks.read(rest, tasks.any_of(loop) + "+")


def _accented_digits(bench: Bench) -> Iterator[tuple[list, Task]]:
    for speaker in ("george", "lucas", "nicolas", "yweweler"):  # The others are from the United States.
        data, tests = (
            [row for row in read_manifest(bench.manifest("fsdd", split)) if row.speaker == speaker]
            for split in ("train", "test")
        )
        yield data[: _first_minute(data)], tasks.read(tests, tasks.strings(bench).rule, rate=8000)


def gains_english(bench: Bench) -> Iterator[dict]:
    english = union_torch.load("english")
    for condition, speakers in (("accented digits", _accented_digits(bench)), ("learners' sentences", learners(bench))):
        data, own = zip(*speakers, strict=True)
        bare = [[replace(row, text=None) for row in rows] for rows in data]
        systems = {
            "Unadapted": [english] * len(own),
            "`fine-tune`": [adapt(english, rows) for rows in data],
            "The same, no transcripts": [adapt(english, rows) for rows in bare],
        }
        if "digits" in condition:
            systems["The same, with the grammar"] = [
                adapt(english, rows, grammar=own[0].grammar, reject=False) for rows in bare
            ]
        methods = {name: _by_speaker(each, own) for name, each in systems.items()}
        yield from compare(f"`english`, a minute of {condition}", _together(own), methods)


def stage_speed(bench: Bench) -> Iterator[dict]:
    """Beside peers, on the same spectra of 10 s from four microphones; and JUD beside VTS, on 16 recordings."""
    import pyroomacoustics as pra
    from nara_wpe.wpe import wpe, wpe_v8

    speech = np.concatenate(tasks.sentences(bench).sounds)[: 10 * tasks.RATE]
    (heard,) = rooms.in_room(
        Task([speech], [""], ""), 0.3, 1.5, [np.random.default_rng(0).normal(size=len(speech))]
    ).sounds
    spectra, sound = Dereverberation(tasks.RATE).analyse(torch.tensor(heard)), torch.tensor(heard[None])
    by_bin = spectra.transpose(0, 1).contiguous().numpy()

    def with_their_mvdr() -> object:
        """It is told where everything is."""
        array = pra.Beamformer(pra.linear_2D_array([0, 0], 4, 0, 0.07), tasks.RATE, N=1024, Lg=256)
        sources = pra.SoundSource(np.array([1.0, 1.0])), pra.SoundSource(np.array([-1.0, 1.0]))
        array.record(heard, tasks.RATE)
        array.rake_mvdr_filters(*sources, 1e-3 * np.eye(4 * 256), delay=0.01)
        return array.process()

    digits, rows = bench.system("fsdd", "digits"), tasks.strings(bench).in_noise("white", 10).sounds[:16]
    large = union_torch.Recognizer(digits.config.replace({"model.gaussians": 112}), digits.labels)
    large.front_end.load_state_dict(digits.front_end.state_dict())
    for own, small in zip(large.gmm.parameters(), digits.gmm.parameters(), strict=True):
        own.data = small.data.repeat_interleave(7, 1) + 0.1 * torch.randn(own.shape)
    batch = torch.nn.utils.rnn.pad_sequence(list(map(torch.tensor, rows)), True), torch.tensor(list(map(len, rows)))
    contests = {
        "WPE": {
            "ours": lambda: F.wpe(spectra),
            "nara_wpe": lambda: wpe(by_bin),
            "nara_wpe, by bin": lambda: wpe_v8(by_bin),
        },
        "MVDR": {
            "ours": partial(MVDR(tasks.RATE), sound),
            "pyroomacoustics": with_their_mvdr,
            "beamform": partial(MaskedMVDR(tasks.RATE), sound),
        },
    }
    with torch.inference_mode():
        observation = large.pipeline().observe(*batch)
        contests["10,304 Gaussians"] = {
            name: partial(large.pipeline(compensation=name).compensator, observation) for name in ("jud", "vts")
        }
        for job, entrants in contests.items():
            for entrant in entrants.values():
                entrant()
            times = race(entrants, torch.device("cpu"))
            for name, spent in times.items():
                yield {
                    "job": job,
                    "implementation": name,
                    "milliseconds": round(1000 * spent),
                    "times_the_first": round(spent / next(iter(times.values())), 2),
                }


if __name__ == "__main__":
    before = gains_rooms, gains_arrays, gains_front_ends
    main(
        __doc__,
        *before,
        gains_models,
        gains_scorers,
        gains_compensations,
        gains_masks,
        gains_training,
        gains_adaptation,
        gains_english,
        stage_speed,
    )
