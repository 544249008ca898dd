"""Lets Hydra find the configs and classes in the folders of MRSBENCH_EXTENSIONS."""

from hydra.core.config_search_path import ConfigSearchPath
from hydra.plugins.search_path_plugin import SearchPathPlugin

from mrsbench.extensions import extension_folders, make_importable


class ExtensionSearchPath(SearchPathPlugin):
    def manipulate_search_path(self, search_path: ConfigSearchPath) -> None:
        make_importable()
        for folder in extension_folders():
            # First, so that a file named like one of ours replaces it rather than being ignored.
            search_path.prepend("mrsbench-extensions", f"file://{folder}")
