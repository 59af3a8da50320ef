import pytest

from tests.helpers import mutations
from union_torch import Config
from union_torch.config import preset_files
from union_torch.systems.loading import MODELS


@pytest.mark.parametrize("preset", preset_files())
def test_each_preset_builds_a_system_and_survives_a_round_trip(preset):
    config = Config.load(preset)
    assert config.kind == "phones" or MODELS[config.kind](config, ["a", "b"]).config == config
    assert Config.from_dict(config.to_dict()) == config == Config.load(preset_files()[preset])


def test_a_file_with_overrides(tmp_path):
    (tmp_path / "mine.yaml").write_text("model: {states: 5, gaussians: 2}\ntraining:\n  variance_floor: 1e-3\n")
    config = Config.load(tmp_path / "mine.yaml", {"model.gaussians": 3})
    assert (config.model.states, config.model.gaussians, config.training.variance_floor) == (5, 3, 0.001)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("model: {gausians: 2}", "did you mean 'model.gaussians'"),
        ("model: {gaussians: 2.5}", "model.gaussians must be a valid integer, not 2.5"),
        ("model: {gaussians: true}", "must be a valid integer, not True"),
        ("model: {gaussians: 0}", "must be greater than or equal to 1, not 0"),
        ("training: {variance_floor: .nan}", "variance_floor must be .*, not nan"),
        ("training: {variance_floor: yes}", "must be a valid number, not True"),
        ("task: sing", "task must be 'words', 'speakers'"),
        ("model: 3", "model must hold 'name: value' settings"),
        ("model: {", "line 1"),
        ("", "holds no settings"),
        ("# model: {states: 5}\n---\n", "holds no settings"),
    ],
)
def test_faults_are_named(tmp_path, content, message):
    (tmp_path / "mine.yaml").write_text(content)
    with pytest.raises(ValueError, match=rf"mine\.yaml: .*{message}"):
        Config.load(tmp_path / "mine.yaml")


def test_any_input_gives_a_config_or_an_error_that_names_the_file(tmp_path):
    outcomes = set()
    for content in mutations([path.read_text().partition("\n")[2] for path in preset_files().values()], 1500):
        (tmp_path / "mine.yaml").write_bytes(content)
        try:
            config = Config.load(tmp_path / "mine.yaml")
        except ValueError as error:
            assert "mine.yaml" in str(error), content  # noqa: PT017
            outcomes.add("error")
        else:
            assert Config.from_dict(config.to_dict()) == config
            outcomes.add("config")
    assert outcomes == {"error", "config"}
