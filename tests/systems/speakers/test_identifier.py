from union_torch.training import train


def test_speakers_are_ranked(speech, rows):
    results = train("speakers", speech / "train.csv").identify_batch(rows)
    assert sum(result.speaker == row.speaker for result, row in zip(results, rows, strict=True)) >= 19
    scores = [candidate.score for candidate in results[0].ranking]
    assert len(scores) == 4
    assert scores == sorted(scores, reverse=True)
