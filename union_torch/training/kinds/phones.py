"""The training of a recogniser that spells words in phones."""

from pathlib import Path

from union_torch.data import Utterance
from union_torch.registry import roles
from union_torch.systems import PhoneRecognizer
from union_torch.systems.words.recognizer import MAX_WORDS
from union_torch.training.corpus import Augmentation
from union_torch.training.data import calibrate_levels, make_corpus
from union_torch.training.fitting import Fitter
from union_torch.training.kinds.request import Request
from union_torch.training.kinds.words import WordsRecipe
from union_torch.training.phones.aligner import make_aligner, tie_contexts
from union_torch.training.phones.alignment import class_means
from union_torch.training.phones.frames import train_on_frames
from union_torch.training.tuning import choose_open_penalty


class PhonesRecipe(WordsRecipe):
    """Its first model is an aligner, of phones without context. That finds the classes of the real one."""

    system: PhoneRecognizer

    def __init__(self, request: Request, cache: Path) -> None:
        super().__init__(request, cache)
        self._network = self.config.model.kind == roles.PHONE_NETWORK
        if self.config.task != "words" or not self.config.model.silence_states:
            raise ValueError(
                "phones are units of words with silence between; set task to words, and model.silence_states"
            )
        if self._network and (request.noises or request.rooms):
            raise ValueError("a phone network generates the noises and rooms that it is trained in; leave them out")

    def make_model(
        self, rows: list[Utterance], dev_rows: list[Utterance], problems: list[str]
    ) -> tuple[list[Utterance], list[Utterance]]:
        rows, dev_rows = self.normalized(rows, dev_rows, problems)
        words, gradient = len(self.labels_of(rows)), self.config.gradient
        self.system, rows, dev_rows = make_aligner(self.config, rows, dev_rows)
        PhoneRecognizer(self.config, [], None, self.environment_names, phones=self.system.phones)  # Is it a bad config?
        over_all_words = gradient.epochs and gradient.objective in ("mmi", "mpe") and not self._network
        if over_all_words and words > MAX_WORDS:
            raise ValueError(f"MMI and MPE take at most {MAX_WORDS:,} words, not {words:,}; set gradient.epochs to 0")
        return rows, dev_rows

    def fit(self, fitter: Fitter) -> None:
        phones, alignments = tie_contexts(self.system, self.recordings, fitter, self.cache)
        words = sorted({word for recording in self.recordings for word in recording.truth.split()})
        labels = words if len(words) <= MAX_WORDS else []
        self.system = PhoneRecognizer(self.config, labels, None, self.environment_names, phones=phones)
        calibrate_levels(self.system, self.recordings)
        corpus = make_corpus(self.system, self.recordings, self.cache, [Augmentation()])
        if self._network:
            train_on_frames(self.system, corpus, alignments, fitter)
        else:
            self.run_stages(self.stages(fitter, class_means(corpus, alignments, self.system.num_classes)))

    def penalties(self) -> dict[str, float]:
        request = self.request
        return choose_open_penalty(self.system, self.held_out or self.recordings, request.seed, request.progress)
