"""The demo, and the docs' code blocks, which run in the folder that it leaves.

Blocks marked ``python`` and ``sh`` are run. Those marked ``bash`` need a corpus, a GPU or an installer, so only the
arguments of their ``union-torch`` commands are checked. ``make site`` checks the links.
"""

import io
import re
import runpy
import shlex
from contextlib import chdir, redirect_stdout
from importlib import import_module
from pathlib import Path

import numpy as np
import pytest
import yaml

import union_torch
from union_torch import Config, registry
from union_torch.cli import main
from union_torch.cli.parser import make_parser
from union_torch.config import settings
from union_torch.data import read_audio

ROOT = Path(__file__).parents[1]
PAGES = [*sorted(ROOT.glob("*.md")), *sorted((ROOT / "docs").glob("*/*.md"))]
pytestmark = [pytest.mark.xdist_group("demo"), pytest.mark.filterwarnings("ignore:::pytorch_lightning")]


def output_of(*arguments):
    with redirect_stdout(io.StringIO()) as out:
        assert main(arguments) == 0
    return out.getvalue()


@pytest.fixture(scope="module")
def demo(tmp_path_factory):
    with chdir(tmp_path_factory.mktemp("my docs")):
        yield output_of("demo")


def test_the_demo_and_the_command_that_it_suggests(demo):
    assert "synthetic" in demo
    clean, before, after = (read_audio(f"demo/{name}.wav")[0] for name in ("clean", "ringtone", "enhanced"))
    assert np.corrcoef(clean, after)[0, 1] > np.corrcoef(clean, before)[0, 1] + 0.1
    noisy_rows = [line.split()[-4:] for line in demo.splitlines() if "ring tone at 10 dB" in line]
    assert len(noisy_rows) == 2
    for full_band, product, *unions in noisy_rows:
        assert min(map(float, unions)) > max(float(full_band), float(product))
    said, suggestion = demo.split('say "')[1].split('"')[0], shlex.split(demo.splitlines()[-1])
    assert [line.split("\t")[1] for line in output_of(*suggestion[-4:]).splitlines()] == [said, said]


@pytest.mark.usefixtures("own_registry")
@pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))
def test_code_blocks_run(demo, page):
    names = {}
    for language, code in re.findall(r"^```(\w+)\n(.*?)^```", page.read_text(), re.MULTILINE | re.DOTALL):
        if language == "python":
            exec(compile(code, page.name, "exec"), names)
        elif language == "yaml":
            Config.from_dict(yaml.safe_load(code))
        elif language in ("sh", "bash"):
            for command in re.findall(r"(?:^union-torch|-m union_torch) (.*)", code.replace("\\\n", ""), re.MULTILINE):
                arguments = shlex.split(command, comments=True)
                assert make_parser().parse_args(arguments) if language == "bash" else main(arguments) == 0


def test_the_tables_are_those_of_the_code():
    for path, text in runpy.run_path(str(ROOT / "docs" / "generate.py"))["pages"]().items():
        assert path.read_text() == text, "run make docs"


def test_every_public_name_and_setting_is_documented():
    text = "".join(page.read_text() for page in PAGES)
    names = [*union_torch.nn.__all__, *union_torch.functional.__all__, *(name for name, _ in settings())]
    assert [name for name in names if not re.search(rf"`{name}\b", text)] == []


@pytest.mark.parametrize("package", ["nn", "functional", "systems", "decoding", "data", "evaluation", "training"])
def test_every_public_name_has_a_docstring_for_the_reference(package):
    module = import_module(f"union_torch.{package}")
    assert f"::: {module.__name__}\n" in (ROOT / "docs/reference/api.md").read_text()
    assert [name for name in module.__all__ if not getattr(module, name).__doc__] == []


def test_the_table_of_gains_has_every_method():
    table = (ROOT / "benchmarks/results/gains.md").read_text().split("<!-- gains -->")[1].split("<!-- end -->")[0]
    measured = {word for code in re.findall("`(.*?)`", table) for word in re.split("[ :+]", code)}
    assert {name for methods in registry.ALL if methods is not registry.engines for name in methods} <= measured
