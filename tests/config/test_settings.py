"""Every setting is declared once. The verbs, the flags and the job files must all agree with that."""

import inspect
import re
from typing import get_type_hints

import pytest

import mcdist as mc
from mcdist.cli.commands import app
from mcdist.config.job_file import read_job
from mcdist.config.settings import SETTINGS, GraphSettings, PilotSettings, SubmitSettings
from mcdist.methods import METHODS
from mcdist.model.experiment import _FactKeywords


def keywords(verb):
    return {name for name, given in inspect.signature(verb).parameters.items() if given.kind is given.KEYWORD_ONLY}


def flags(command):
    return {
        "progress" if option.name == "quiet" else option.name: option.opts for option in app.commands[command].params
    }


def test_run_takes_every_setting_with_its_declared_type():
    declared, taken = get_type_hints(SubmitSettings), get_type_hints(mc.run)
    assert {name: taken[name] for name in keywords(mc.run)} == declared


@pytest.mark.parametrize(
    ("verb", "shared", "own"),
    [
        (mc.submit, SubmitSettings, {"log", "manifest"}),
        (mc.compare, PilotSettings, set()),
        (mc.project, PilotSettings, set()),
        (mc.graph, GraphSettings, {"n"}),
    ],
)
def test_help_shows_the_keywords_that_a_verb_takes(verb, shared, own):
    assert keywords(verb) == shared.__annotations__.keys() | own


def test_editors_see_the_keywords_of_experiment():
    assert {name: get_type_hints(mc.experiment)[name] for name in keywords(mc.experiment)} == get_type_hints(
        _FactKeywords
    )


@pytest.mark.parametrize("verb", ["run", "submit", "resume", "refine"])
def test_a_command_has_a_flag_for_each_keyword_of_its_verb(verb):
    objects = {"params"} if verb in ("resume", "refine") else set()  # which only Python can give again
    assert flags(verb).keys() - {"job", "store", "json", "csv", "dry_run"} == keywords(getattr(mc, verb)) - objects


@pytest.mark.parametrize("name", [name for name, setting in SETTINGS.items() if setting.toml and name != "model"])
def test_a_job_file_takes_each_setting(name, tmp_path):
    value = {str: '"x"', dict: "{}", bool: "true", object: "1"}[SETTINGS[name].toml]
    (tmp_path / "job.toml").write_text(f'model = "m.py"\n{SETTINGS[name].key or name} = {value}')
    assert read_job(tmp_path / "job.toml").keys() == {"model", name}


def test_help_names_every_method_and_option():
    entries = dict(re.findall(r"^(method|options) : .*\n((?:    .*\n)+)", inspect.getdoc(mc.run), flags=re.MULTILINE))
    for name, method in METHODS.items():
        assert name in entries["method"] and all(option in entries["options"] for option in method.defaults)
        assert name in SETTINGS["method"].help or method.kind == "chain"
