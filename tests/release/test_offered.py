"""A program written against any release keeps working: its flags, names, arguments and defaults."""

import json
from pathlib import Path

import pytest

import kd_incremental as kd
from kd_incremental.experiment import design
from kd_incremental.experiment.run_configs import Configs
from kd_incremental.experiment.schedule import Schedule
from kd_incremental.settings.completion import make_config
from kd_incremental.training.folder import RunFolder
from tests.helpers import ROOT
from tests.release.record import RELEASES, flags_of, parameters_of, resolve

OFFERED = {release: json.loads((folder / "offered.json").read_text()) for release, folder in RELEASES.items()}


def each(kind):
    return [(release, name) for release, offered in OFFERED.items() for name in offered[kind]]


@pytest.mark.parametrize(("release", "command"), each("flags"))
def test_every_flag_and_choice_is_still_there(release, command):
    now = flags_of(command)
    for name, choices in OFFERED[release]["flags"][command].items():
        assert set(choices) <= set(now[name]), name


@pytest.mark.parametrize(("release", "name"), each("signatures"))
def test_every_call_still_binds_as_it_did(release, name):
    def split(parameters):
        placed = [entry for entry in parameters if entry[1] == "POSITIONAL_OR_KEYWORD"]
        return placed, [entry for entry in parameters if entry not in placed]

    released, now = OFFERED[release]["signatures"][name], parameters_of(resolve(name))
    assert split(now)[0][: len(split(released)[0])] == split(released)[0]
    assert [entry for entry in split(released)[1] if entry not in now] == []
    assert [entry for entry in now if entry not in released and entry[2] == "required"] == []


@pytest.mark.parametrize("release", RELEASES)
def test_the_public_names_and_the_rows_of_experiments(release):
    names = {name.split(":")[1] for name in OFFERED[release]["signatures"] if name.startswith("kd_incremental:")}
    assert {name for name in names if "." not in name} | {"InputError"} <= set(kd.__all__)
    assert issubclass(kd.InputError, ValueError)
    for name, rows in OFFERED[release]["rows"].items():
        value = getattr(design, name)
        now = [[row.name, row.label, row.settings] for row in (value if isinstance(value, tuple) else [value])]
        assert json.loads(json.dumps(now)) == rows


@pytest.mark.parametrize("release", RELEASES)
def test_the_same_flags_give_the_same_settings_and_folder(release, tmp_path):
    entries = [json.loads(line) for line in (RELEASES[release] / "configs.jsonl").read_text().splitlines()]
    for number, (given, name, differences) in enumerate(entries):
        config = make_config(**{key: tuple(v) if isinstance(v, list) else v for key, v in given.items()})
        folder = RunFolder(tmp_path / str(number))
        folder.claim(config, {}, [], {}, write=True)
        now = folder.read_config()["settings"] | {"pretrained": Path(config.pretrained).name}
        released = entries[0][2] | differences
        assert (config.name, {key: now[key] for key in released}) == (name, released)


def test_experiments_are_found_where_they_were_and_keep_their_own_seed(tmp_path):
    assert "demo" in Schedule([ROOT / "experiments/demo.py"], Configs({}, tmp_path)).manifests
    setup = design.Setup("shapes", "4-2", settings={"seed": 3})
    assert [Configs({}, tmp_path).of(setup, row)[0].seed for row in (design.BASE, design.JOINT, design.CLS)] == [
        3,
        3,
        0,
    ]
