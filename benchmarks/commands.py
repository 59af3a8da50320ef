"""Near misses, talk behind commands, wake words, and long transcripts.

    UNION_TORCH_DATA=FOLDER python benchmarks/commands.py [--only SUITE...] [--work DIR]

FOLDER is as for listening.py, with wake-words/, rooms/ and city-noise/ too. Each suite takes the split to run on, so
that all tuning can be done on ``dev``.
"""

import time
import warnings
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from itertools import product

import home_speech
import numpy as np
import soundfile
import tasks
import torch
from corpora import Bench, main
from listening import calibration_error, listen, words_right
from tasks import RATE, Task, percent

import union_torch
from union_torch.data import read_manifest

Spotting = Callable[[np.ndarray], list[tuple[str, float]]]  # The phrases in a sound, and the doubt about each.
_FOUR_COMMANDS = (
    "lights on,lights off,unlock the door,call home",
    "play music,what time is it,close the blinds,set a timer",
    "yes,no,up,down",
)
_TEN_PHRASES = "alexa,hey savant,athena,computer,lights on,lights off,volume up,volume down,good night,call for help"


def near_misses(bench: Bench, split: str = "test") -> Iterator[dict]:
    """With ``reject``, and only one phrase listed. Learners of English and children have rows of their own."""
    english, misses = union_torch.load("english"), home_speech.NearMisses(bench)
    wake = home_speech.wake_words(bench, home_speech.WAKE_WORDS[split]).every(2)
    sets = home_speech.short_utterances(bench, split) | {"wake words": wake}
    found, least = defaultdict(lambda: defaultdict(list)), english.config.confidence.threshold
    for name, task in sets.items():
        in_rooms = home_speech.in_noises(bench, home_speech.in_rooms(bench, task, split), split, 20)
        forms = {"clean": task, "10 dB": home_speech.in_noises(bench, task, split, 10), "rooms": in_rooms}
        for seed, (condition, form) in enumerate(forms.items()):
            for trial, _, result in home_speech.answers(english, form, misses.trials(form.truths, seed)):
                for key in [(name, "all three")] + [("all but learners", condition)] * (name != "learners"):
                    found[key][trial.kind].append(result.confidence)
    for (name, condition), kinds in sorted(found.items()):
        right = kinds.pop("right")
        row = {"speech": name, "condition": condition, "commands": len(right)}
        row["kept"] = percent(own >= least for own in right)
        yield row | {kind: percent(own < least for own in kinds[kind]) for kind in home_speech.KINDS if kinds[kind]}


def no_command(bench: Bench, split: str = "test") -> Iterator[dict]:
    """The share that gives no words, with no option but the list."""
    english = union_torch.load("english")
    sentences = [row.read(RATE)[: 12 * RATE] for row in read_manifest(bench.manifest("librispeech", split))[:200]]
    clips = tasks.sounds(bench, split)
    for words in _FOUR_COMMANDS:
        row = {"commands": words.replace(",", ", ")}
        for name, sounds in (("sentences", sentences), ("sounds", clips)):
            for way, reject in (("forced", False), ("default", None)):
                results = english.recognize_batch(sounds, RATE, words=words, reject=reject)
                row[f"{name}, {way}"] = percent(not result.words for result in results)
            stream = english.stream(RATE, words=words)
            heard = (stream.accept(sound) + stream.finish() for sound in sounds)
            row[f"{name}, stream"] = percent(not any(result.words for result in results) for results in heard)
        yield row


def right_answers_lost(bench: Bench) -> Iterator[dict]:
    """The points by which the default is below a forced choice. Of 10 and 0 dB, the worse is given."""
    english, digits = union_torch.load("english"), bench.system("fsdd", "digits")
    orders = home_speech.synthetic_orders(bench, "test")
    cases = {
        "english, commands": (english, tasks.commands(bench)),
        "english, orders": (english, replace(orders, rule=tasks.any_of(dict.fromkeys(orders.truths)))),
        "english, digit strings": (english, tasks.strings(bench)),
        "digits, under a grammar": (digits, tasks.strings(bench)),
    }
    noises = {
        **{kind: bench.noise(kind) for kind in ("band", "recorded", "wide")},
        "bursts": bench.noise("burst:0.2:bursts"),
        "city": bench.data / "city-noise",
    }
    for name, (system, task) in cases.items():
        row = {"case": name, "clean": _lost(system, task)}
        for kind, spec in noises.items():
            row[kind] = max(_lost(system, task.in_noise(spec, snr)) for snr in (10, 0))
        if task.rate == RATE:
            row["clatter"] = _lost(system, tasks.with_clatter(bench, task, 6))
            row["cafe"] = _lost(system, task.in_noise(bench.data / "sounds/ambience/coffee-shop.opus", 3))
            row["rooms"] = _lost(system, home_speech.in_rooms(bench, task, "test"))
        babble = home_speech.with_talk(tasks.with_pauses(task), home_speech.reading(bench, "test"), 10, range(3, 11))
        yield row | {"babble": _lost(system, babble)}


def _lost(system: union_torch.Recognizer, task: Task) -> float:
    """A forced choice has a confidence of 0 just where the default gives no words."""
    results = system.recognize_batch(task.sounds, task.rate, grammar=task.grammar, reject=False)
    return percent(own.text == truth and not own.confidence for own, truth in zip(results, task.truths, strict=True))


def slots(bench: Bench, split: str = "test") -> Iterator[dict]:
    """Each order is heard under a grammar that tags one word, and offers four others that are near it or not."""
    english, misses, rng = union_torch.load("english"), home_speech.NearMisses(bench), np.random.default_rng(0)
    sets = home_speech.short_utterances(bench, split)
    for name in ("read phrases", "synthetic orders"):
        task, judged = home_speech.in_noises(bench, sets[name], split, 10), defaultdict(list)
        for sound, truth in zip(task.sounds, task.truths, strict=True):
            words = truth.split()
            at = int(np.argmax(list(map(len, words))))
            offered = [*misses.others(words[at], rng), *[words[at]] * (rng.random() < 0.5)]
            rule = " ".join([*words[:at], tasks.any_of(offered), "{slot}", *words[at + 1 :]])
            if (result := english.recognize(sound, RATE, grammar=replace(task, rule=rule).grammar, reject=False)).words:
                judged["texts"].append((result.confidence, result.text == truth))
                judged["words"] += zip(
                    [word.confidence for word in result.words], words_right(truth, result), strict=True
                )
                judged["slots"].append((result.slots[0].confidence, result.slots[0].text == words[at]))
        yield {"speech": name} | {part: calibration_error(*zip(*own, strict=True)) for part, own in judged.items()}


def _orders(bench: Bench, split: str) -> dict[str, Task]:
    sets = home_speech.short_utterances(bench, split)
    read = sets["read phrases"]
    longer = Task(
        *zip(*(pair for pair in zip(read.sounds, read.truths, strict=True) if " " in pair[1]), strict=True), ""
    )
    orders = {
        "read phrases": longer.every(len(longer.sounds) // 80),
        "synthetic orders": sets["synthetic orders"].every(2),
    }
    orders |= {"single words": sets["single words"].every(3)} if split == "test" else {}
    return {name: replace(task, rule=tasks.any_of(dict.fromkeys(task.truths))) for name, task in orders.items()}


def behind_talk(bench: Bench, split: str = "test") -> Iterator[dict]:
    """Each command lies between pauses of 3 s, in chunks of 100 ms. It is right only if no other text is given.
    The delay counts from the end of its last word, as that is found in quiet.
    """
    english = union_torch.load("english")
    for name, task in _orders(bench, split).items():
        readers = home_speech.reading(bench, split, without=task.truths)
        ends = [
            3 + (english.recognize(sound, RATE, words=[truth], reject=False).end or 0)
            for sound, truth in zip(task.sounds, task.truths, strict=True)
        ]
        task = tasks.with_pauses(task, 3)
        forms = {"quiet": task} | {f"{low} dB lower": home_speech.with_talk(task, readers, low) for low in (20, 10)}
        for condition, form in forms.items():
            row = {"speech": name, "commands": len(ends), "reading": condition}
            for way, reject in (("with reject", True), ("without", False)):
                stream = english.stream(RATE, grammar=task.grammar, reject=reject)
                found = [[own for own in listen(stream, sound, RATE // 10) if own[0].words] for sound in form.sounds]
                row[way] = form.right([", ".join(result.text for result, _ in results) for results in found])
                if reject:
                    pairs = zip(found, ends, task.truths, strict=True)
                    delays = [at / RATE - end for own, end, truth in pairs for one, at in own if one.text == truth]
            yield row | {"median_delay": round(np.median(delays), 2), "within_0.8_s": percent(np.array(delays) <= 0.8)}


def in_babble(bench: Bench, split: str = "test") -> Iterator[dict]:
    """Digit strings between pauses of 2 s, among 3 to 10 readers who together are 10 dB lower."""
    readers = [*home_speech.reading(bench, "dev"), *home_speech.reading(bench, "test")]
    readers = readers if split == "test" else home_speech.reading(bench, "dev")
    task = home_speech.with_talk(tasks.with_pauses(tasks.strings(bench, split)), readers, 10, range(3, 11))
    cut = [sound[task.pause : -task.pause] for sound in task.sounds]
    models = {
        "english": (union_torch.load("english"), {"grammar": task.grammar}),
        "digits": (bench.system("fsdd", "digits"), {}),
    }
    for name, (system, options) in models.items():
        row, stream = {"model": name, "strings": len(cut)}, system.stream(task.rate, **options)
        for way, sounds in (("cut by hand", cut), ("with the pauses", task.sounds)):
            row[way] = task.right([result.text for result in system.recognize_batch(sounds, task.rate, **options)])
        heard = ([result.text for result, _ in listen(stream, sound, task.rate // 10)] for sound in task.sounds[::2])
        yield row | {"as a stream": task.every(2).right([" ".join(texts) for texts in heard])}


def quiet_words(bench: Bench, split: str = "test") -> Iterator[dict]:
    """One word between pauses of 1 s, across a room, in noise."""
    english, sets = union_torch.load("english"), home_speech.short_utterances(bench, split)
    pairs = [
        pair for task in sets.values() for pair in zip(task.sounds, task.truths, strict=True) if " " not in pair[1]
    ]
    sounds, truths = zip(*pairs, strict=True)
    task = tasks.with_pauses(home_speech.in_rooms(bench, Task(sounds, truths, tasks.any_of({*truths})), split), 1)
    for snr_db in (10, 5, 0):
        form, row = home_speech.in_noises(bench, task, split, snr_db), {"snr_db": snr_db, "words": len(sounds)}
        for way, options in (("by default", {}), ("no detection", {"detect": False})):
            row[way] = form.right(
                [one.text for one in english.recognize_batch(form.sounds, RATE, grammar=task.grammar, **options)]
            )
        stream = english.stream(RATE, grammar=task.grammar)
        row["as a stream"] = form.right(
            [" ".join(one.text for one, _ in listen(stream, own, 1600)) for own in form.sounds]
        )
        yield row | {
            "no speech found": percent(not union_torch.SpeechDetector().detect(own, RATE) for own in form.sounds)
        }


def talk_of(bench: Bench, split: str) -> list[np.ndarray]:
    rows = [
        row
        for corpus in ("librispeech", "speechocean", "an4/words")
        for row in home_speech.held_out(bench, corpus, split)
    ]
    sounds = [row.read(RATE) for row in rows] + list(home_speech.wake_words(bench, ["not hey savant"]).sounds)
    sounds += tasks.commands(bench).sounds if split == "test" else []
    return [0.05 * sound / sound.std() for sound in sounds]


def _set_among(task: Task, talk: list[np.ndarray]) -> Task:
    """Each recording with two seconds of talk on each side."""
    sounds = [
        np.r_[talk[turn][-2 * RATE :], 0.05 * sound / sound.std(), talk[turn + 1][: 2 * RATE]]
        for turn, sound in enumerate(task.sounds)
    ]
    return replace(task, sounds=sounds)


def _by_english(phrases: Sequence[str]) -> Spotting:
    """A doubt is the least setting of ``false_alarms`` that finds it."""
    english = union_torch.load("english")
    return lambda sound: [
        (phrase, 10 / max(own.confidence, 1e-6) - 10)
        for phrase in phrases
        for own in english.spot(sound, RATE, words=phrase, false_alarms=1e4)
    ]


def _by_pocketsphinx(bench: Bench, phrases: Sequence[str]) -> Spotting:
    """Its threshold is so low that the scores can be cut afterwards. A long sound goes in pieces of 30 s."""
    from pocketsphinx import Decoder

    (listed := bench.work / "key-phrases").write_text("".join(f"{phrase} /1e-100/\n" for phrase in phrases))
    decoder, dictionary = Decoder(lm=None, loglevel="FATAL"), union_torch.load("english").phones.dictionary
    for word in {word for phrase in phrases for word in phrase.split() if decoder.lookup_word(word) is None}:
        decoder.add_word(word, " ".join(dictionary[word][0]))
    decoder.add_kws("wake", str(listed))
    decoder.activate_search("wake")

    def spot(sound: np.ndarray) -> Iterator[tuple[str, float]]:
        for piece in np.array_split(sound, -(-len(sound) // (30 * RATE))):
            decoder.start_utt()
            decoder.process_raw((piece.clip(-1, 1) * 32767).astype("<i2").tobytes(), full_utt=True)
            decoder.end_utt()
            yield from ((own.word.strip(), -own.prob) for own in decoder.seg() or ())

    return lambda sound: list(spot(sound))


def _doubts(bench: Bench, spotter: Callable[[Sequence[str]], Spotting], phrases: Sequence[str], talk: list) -> dict:
    """For each phrase, those of its matches in the talk, and under each condition the least for each recording."""
    false, found = spotter(phrases)(np.concatenate(talk)), {}
    for phrase in phrases:
        task, spot = _set_among(home_speech.wake_words(bench, [phrase]), talk), spotter([phrase])
        forms = {"clean": task, "rings 0 dB": task.in_noise(bench.noise("recorded"), 0)}
        forms["wide 10 dB"] = task.in_noise(bench.noise("wide"), 10)
        said = {
            condition: np.array([min((doubt for _, doubt in spot(own)), default=np.inf) for own in form.sounds])
            for condition, form in forms.items()
        }
        found[phrase] = np.sort([*(doubt for own, doubt in false if own == phrase), *[np.inf] * 100]), said
    return found


def wake_words(bench: Bench, split: str = "test") -> Iterator[dict]:
    """The share that is found, as a curve over the false alarms that one phrase gets in an hour of talk."""
    talk, groups = talk_of(bench, split), [home_speech.WAKE_WORDS[own] for own in dict.fromkeys([split, "dev"])]
    hours, phrases = sum(map(len, talk)) / RATE / 3600, [phrase for group in groups for phrase in group]
    ours, theirs = (_doubts(bench, own, phrases, talk) for own in (_by_english, partial(_by_pocketsphinx, bench)))
    ways = {"english, by its setting": ours, "english": ours, "PocketSphinx": theirs}
    for group, (way, doubts), wanted in product(groups, ways.items(), (1, 3, 10)):
        limits = {own: wanted if "setting" in way else doubts[own][0][int(wanted * hours)] for own in group}
        row = {"phrases": ", ".join(group), "spotter": way, "false_alarms": wanted, "hours": round(hours, 1)}
        row["measured"] = round(np.mean([(doubts[own][0] < limits[own]).sum() for own in group]) / hours, 1)
        yield row | {
            condition: percent(np.concatenate([doubts[own][1][condition] < limits[own] for own in group]))
            for condition in doubts[group[0]][1]
        }


def live_spotting(bench: Bench, split: str = "test") -> Iterator[dict]:
    """Wake words between talk, in a file and in chunks of 100 ms. A delay counts from the end that the result gives."""
    english, talk = union_torch.load("english"), talk_of(bench, split)
    for phrase in home_speech.WAKE_WORDS[split]:
        sounds = _set_among(home_speech.wake_words(bench, [phrase]), talk).sounds
        stream = english.stream(RATE, words=phrase, spot=True)
        found = [listen(stream, sound, RATE // 10) for sound in sounds]
        delays = [at / RATE - result.end for results in found for result, at in results]
        yield {
            "phrase": phrase,
            "recordings": len(sounds),
            "found in a file": percent(bool(english.spot(sound, RATE, words=phrase)) for sound in sounds),
            "found in a stream": percent(map(bool, found)),
            "median_delay": round(np.median(delays), 2),
            "within_0.8_s": percent(np.array(delays) <= 0.8),
        }


def spotting_speed(bench: Bench) -> Iterator[dict]:
    """Ten minutes of reading, on one core."""
    english, sound = union_torch.load("english"), np.concatenate(home_speech.reading(bench, "test"))[: 600 * RATE]
    torch.set_num_threads(1)
    english.spot(sound[: 60 * RATE], RATE, words=_TEN_PHRASES)
    start = time.process_time()
    english.spot(sound, RATE, words=_TEN_PHRASES)
    row = {"phrases": 10, "recording": round(600 / (time.process_time() - start))}
    start = time.process_time()
    listen(english.stream(RATE, words=_TEN_PHRASES, spot=True), sound[: 60 * RATE], RATE // 10)
    yield row | {"stream": round(60 / (time.process_time() - start))}


def long_transcripts(bench: Bench, split: str = "test") -> Iterator[dict]:
    """Half an hour of reading, beside each sentence aligned alone. One sentence in 20 is taken out of the text, and
    another out of the sound.
    """
    english, rows = union_torch.load("english"), read_manifest(bench.manifest("librispeech", split))
    sounds = [row.read(RATE) for row in rows]
    count = int(np.cumsum(list(map(len, sounds))).searchsorted(1800 * RATE))
    clean = Task(sounds[:count], [row.text for row in rows[:count]], "")
    for condition, task in (("clean", clean), ("10 dB", home_speech.in_noises(bench, clean, split, 10))):
        untold, unsaid = set(range(7, count, 20)), set(range(15, count, 20))
        heard = [own[: len(own) * (at not in unsaid)] for at, own in enumerate(task.sounds)]
        starts, path = np.cumsum([0, *map(len, heard)]) / RATE, bench.work / "half-an-hour.flac"
        soundfile.write(path, np.concatenate(heard).clip(-1, 1), RATE)
        alone = [
            (word.word, starts[at] + word.start)
            for at in sorted(set(range(count)) - untold - unsaid)
            for word in english.align(task.sounds[at], task.truths[at], RATE).words
        ]
        for layout, between in (("a sentence on each line", "\n"), ("words alone", " ")):
            start = time.process_time()
            result = english.align(path, between.join(own for at, own in enumerate(task.truths) if at not in untold))
            speed, times = starts[-1] / (time.process_time() - start), defaultdict(list)
            for word in result.words:
                times[word.word].append(word.start)
            missing = " ".join(own.text for own in result.missing).split()
            wanted = " ".join(task.truths[at] for at in unsaid).split()
            yield {
                "condition": condition,
                "text": layout,
                "minutes": round(starts[-1] / 60),
                "within_50_ms": percent(any(abs(own - at) <= 0.05 for own in times[word]) for word, at in alone),
                "words not said": len(wanted),
                "marked missing": len(missing),
                "sentences not written": len(untold),
                "marked extra": sum(
                    any(starts[at] < (a + b) / 2 < starts[at + 1] for _, a, b in result.extra) for at in untold
                ),
                "times_real_time": round(speed),
            }


if __name__ == "__main__":
    warnings.filterwarnings("ignore", ".*(sound the same|as eSpeak NG guesses)")
    main(
        __doc__,
        no_command,
        right_answers_lost,
        near_misses,
        slots,
        behind_talk,
        in_babble,
        quiet_words,
        wake_words,
        live_spotting,
        spotting_speed,
        long_transcripts,
    )
