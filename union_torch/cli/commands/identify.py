from argparse import Namespace
from dataclasses import asdict

from union_torch._names import unknown
from union_torch.cli.commands._ids import Ids, token
from union_torch.cli.commands._inference import json_line, run_inference, text_line
from union_torch.cli.commands._shared import load_as, method_options
from union_torch.data import Utterance
from union_torch.data.text import normalize
from union_torch.systems import Identification, SpeakerIdentifier
from union_torch.systems.speakers.ranking import SpeakerRanking

_RUNNERS_UP = 4


def run(arguments: Namespace) -> int:
    system = load_as(SpeakerIdentifier, arguments)
    claim = arguments.claim and normalize(arguments.claim)
    pipeline = system.pipeline(**method_options(arguments) | {"reject": arguments.reject or claim is not None})
    if claim is not None and claim not in system.labels:
        raise unknown("speaker", claim, system.labels)

    def lines(row: Utterance, ids: Ids, result: Identification) -> list[str]:
        if claim is not None:
            assert isinstance(pipeline.decision, SpeakerRanking)
            verdict = pipeline.decision.verify(result, claim)
            fields = asdict(verdict) | {"accepted": verdict.accepted}
            answer = "accepted" if verdict.accepted else "rejected"
        else:
            others = (result.ranking if result.rejected else result.ranking[1:])[:_RUNNERS_UP]
            fields = {"speaker": result.speaker, "score": result.score, "runners_up": list(map(asdict, others))}
            fields |= {} if result.margin is None else {"margin": result.margin}
            answer = "none of them" if result.rejected else result.speaker or ""
        if arguments.format == "json":
            return [json_line(row, **fields)]
        return [text_line(row, answer) if arguments.format == "text" else f"{ids.utterance} {token(answer)}".strip()]

    return run_inference(pipeline, arguments, lines)
