"""Hundreds of tiny runs would spend most of their time on the same configs and the same figures.

conftest.py loads this as a plugin. Processes that a test starts take none of these shortcuts.
"""

import io
import pickle

import pytest
from hydra._internal import defaults_list
from hydra._internal.config_loader_impl import ConfigLoaderImpl
from hydra.core.config_store import ConfigStore
from matplotlib.figure import Figure
from omegaconf import OmegaConf


def remembered(function, key):
    """`function` runs once for each value of `key`, and every caller gets a copy of its own."""
    results = {}

    def recall(*arguments, **named):
        own = key(*arguments, **named)
        if own not in results:
            results[own] = pickle.dumps(function(*arguments, **named))
        return pickle.loads(results[own])

    return recall


@pytest.fixture(scope="session", autouse=True)
def _configs_composed_once():
    """Hydra's slowest steps, remembered by content, so that an edited config counts."""
    load = OmegaConf.load
    parse = remembered(lambda text: load(io.StringIO(text)), key=str)

    def load_once(file):
        return parse(file.read()) if hasattr(file, "read") else load(file)

    def choices(overrides, defaults, self_added):
        return repr((overrides.known_choices, [vars(each) for each in defaults], self_added))

    def contents(_, defaults, repo):
        files = [repo.load_config(each.config_path) for each in defaults]
        places = [(each.config_path, each.package, each.primary) for each in defaults]
        return repr((places, [(file.header, file.config) for file in files]))

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(OmegaConf, "load", staticmethod(load_once))
        # Hydra copies this whole store for each config, although the store hands out only copies.
        patch.setattr(ConfigStore, "__deepcopy__", lambda store, _: store, raising=False)
        for owner, name, key in (
            (defaults_list, "_create_interpolation_map", choices),
            (ConfigLoaderImpl, "_compose_config_from_defaults_list", contents),
        ):
            patch.setattr(owner, name, remembered(getattr(owner, name), key))
        yield


@pytest.fixture(scope="session")
def draw_if_new():
    """Stands in for `Figure.draw`. A figure that is labelled like an earlier one stays blank."""
    draw, drawn = Figure.draw, set()

    def draw_once(figure, renderer):
        labels = frozenset((axes.get_xlabel(), axes.get_ylabel()) for axes in figure.axes)
        kind = figure.get_supxlabel(), labels
        if kind not in drawn:
            draw(figure, renderer)
            drawn.add(kind)

    return draw_once


@pytest.fixture
def drawn_once(monkeypatch, draw_if_new):
    """For tests that write reports and do not look at the pictures."""
    monkeypatch.setattr(Figure, "draw", draw_if_new)
