"""What can be known of the Triton kernels without timing them. Their values are tested with the other back ends'."""

import csv
import os
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import pytest
import torch

import union_torch.functional as F
from tests.helpers import assert_close, assert_same_with_gradients, enumerate_gmm_union, enumerate_union, random_gmm
from union_torch.decoding import Lexicon, word_loop
from union_torch.kernels.hmm.arcs import SortedArcs, sort_arcs

pytest.importorskip("triton")
from union_torch.kernels.gmm_union import triton as gmm
from union_torch.kernels.hmm import triton as hmm
from union_torch.kernels.log_union import triton as union
from union_torch.kernels.triton_common.launch import launch

on_triton = pytest.mark.parametrize("backend", ["triton"], indirect=True)


@pytest.mark.parametrize(("presets", "targets"), [(["any", "digits", "enhancer"], ["gfx942"]), (["digits"], ["sm_75"])])
def test_every_kernel_compiles_for_gpus_without_spilling(tmp_path, presets, targets):
    script = Path(__file__).parents[2] / "benchmarks" / "triton_resources.py"
    arguments = "--presets", *presets, "--targets", *targets, "--out", tmp_path / "out.csv"
    subprocess.run([sys.executable, script, *arguments], env=os.environ | {"TRITON_INTERPRET": "0"}, check=True)
    rows = list(csv.DictReader((tmp_path / "out.csv").read_text().splitlines()))
    assert {row["target"] for row in rows} == set(targets)
    assert len({row["kernel"] for row in rows}) == (20 if "any" in presets else 11)
    assert [row for row in rows if row["spilled_bytes"] != "0"] == []
    if targets == ["sm_75"]:  # A Gaussian's row comes four values at a time, and no feature is loaded again.
        loops = [row for row in rows if "gmm_" in row["kernel"] or row["kernel"] == "marginal_shares"]
        assert len(loops) == 6
        for row in loops:
            assert 0 < int(row["uniform_loads"]) <= 24
            assert row["coalesced_loads"] == row["scattered_loads"] == "0"


def test_huge_batches_take_one_launch_a_pass_and_never_wait_for_the_host(monkeypatch):
    # Meta tensors have no values, so any read on the host would fail here.
    launches = []
    for module in (union, gmm, hmm):
        monkeypatch.setattr(
            module, "launch", lambda kernel, programs, *arguments, **_: launches.append((programs, arguments))
        )
    batch, frames = 70_000, 400
    with torch.device("meta"):
        emissions, lengths, scores = torch.empty(batch, frames, 113), torch.empty(batch).long(), torch.empty(batch)
        ends, weights, final = torch.empty(1, 300).long(), torch.empty(1, 300), torch.empty(1, 113)
        arcs = SortedArcs.of(sort_arcs(ends, ends, weights, 113, both_ways=True), weights)
        paths = torch.empty(batch, frames).long()
        features = torch.empty(1, batch * frames, 30)
        table = torch.empty(1, 113, 8, 71)
        result = torch.empty(1, batch * frames, 113, 6)
        hmm.forward(emissions, lengths, arcs, final, final, scores, emissions)
        hmm.backward(scores, emissions, lengths, arcs, final, emissions, weights)
        hmm.viterbi(emissions, lengths, arcs, final, final, scores, paths, paths)
        gmm.forward(features, table, None, (3,) * 10, result)
    assert [programs for programs, _ in launches[:3]] == [batch] * 3
    assert len(launches) == 4
    assert all(programs < 2**31 for programs, _ in launches)
    assert (
        max(argument.numel() for _, arguments in launches for argument in arguments if torch.is_tensor(argument))
        == result.numel()
    )


@pytest.mark.skipif(torch.cuda.is_available(), reason="places tensors in sparse host memory")
@on_triton
def test_offsets_past_two_to_the_31(backend, tmp_path):
    # The last program alone is run, on files with holes, which take no room.
    from triton.runtime.interpreter import interpreter_builder

    rows = 2**30 + 128
    scores, result = (torch.from_file(str(tmp_path / name), True, 2 * rows).view(rows, 2) for name in ("in", "out"))
    scores[-128:] = torch.randn(128, 2)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(
            interpreter_builder, "set_grid_idx", lambda *_: setattr(interpreter_builder, "grid_idx", (2**23, 0, 0))
        )
        patch.setattr(
            union, "launch", lambda kernel, _, *arguments, **constants: launch(kernel, 1, *arguments, **constants)
        )
        union.forward(scores, result)
    assert_close(result[-128:], enumerate_union(scores[-128:], 1))


@on_triton
def test_sums_cut_into_parts_and_programs_that_take_several_blocks(backend, monkeypatch):
    monkeypatch.setattr(gmm, "_SCRATCH", 50)
    assert_same_with_gradients(
        lambda *x: backend.gmm_union(*x, [1, 1], 1),
        lambda *x: enumerate_gmm_union(*x, [1, 1], 1),
        [torch.randn(5, 2), *random_gmm(7, 1, 2)],
    )
    monkeypatch.setattr(union, "tape_programs", lambda *_: 2)
    assert_same_with_gradients(
        lambda x: backend.log_union(x, 1), lambda x: enumerate_union(x, 1), [torch.randn(300, 17)]
    )


@on_triton
def test_more_states_than_threads(backend):
    graph = word_loop(Lexicon(["a", "b"], 2, 600))
    emissions = torch.randn(4, graph.num_states)
    emissions[:, 4:] += 3
    graph = replace(graph, log_final=torch.zeros(604), log_initial=torch.randn(604))
    found = backend.hmm_posteriors(emissions, graph), backend.viterbi(emissions, graph).paths
    backend.assert_ran()
    assert_close(found[0], F.hmm_posteriors(emissions, graph, backend="cpu"))
    assert torch.equal(found[1], F.viterbi(emissions, graph, backend="cpu").paths)
    backend.ran.remove("cpu")
