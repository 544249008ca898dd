"""What a user may have meant by a key that does not exist."""

import inspect
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import suppress
from difflib import SequenceMatcher
from typing import Any

import hydra
from omegaconf import DictConfig, OmegaConf

from mrsbench.schema import keys_at
from mrsbench.targets import current_target

# What other frameworks call the last part of a key.
_SYNONYMS = {
    "lr": "learning_rate",
    "wd": "weight_decay",
    "epochs": "max_epochs",
    "gpus": "devices",
    "dataset": "data",
    "datamodule": "data",
    "trials": "n_trials",
    "out": "dir",
    "output_dir": "dir",
}
# Hydra's other keys are rarely what is meant.
_HYDRA_KEYS = ("hydra.run.", "hydra.sweep.", "hydra.sweeper.", "hydra.launcher.")
# These exist only once their config is chosen.
_BROUGHT_BY = {
    "callbacks.early_stopping": "callbacks=early_stopping",
    "logger.wandb": "logger=wandb",
}
# Of difflib's similarity, which is 1 for equal text.
_LEAST_SIMILARITY, _NEARLY_AS_GOOD = 0.75, 0.1
_MOST_SUGGESTED, _MOST_LISTED = 3, 20


def no_such_key(key: str, config: DictConfig, own_keys: Collection[str] = ()) -> str:
    """The refusal of the dotted `key`, which `config` lacks. The command also takes `own_keys`."""
    if remedy := remedy_for(key):
        return f"{key}: there is no such key; {remedy}"
    content: Any = OmegaConf.to_container(config)
    parents, node = _deepest(content, key.split(".")[:-1])
    prefix = "".join(f"{part}." for part in parents)
    optional = _optional_keys(content, parents)
    addable = [prefix + name for name in optional or () if name not in node]
    if key in addable:
        return f"{key} is not in the config, so it needs a leading +, as in +{key}=..."
    beside = [name for name in node if not str(name).startswith("_")]
    if close := _closest(key, [*_keys(content), *own_keys, *addable]):
        advice = f"did you mean {' or '.join('+' * (each in addable) + each for each in close)}?"
    elif parents and 0 < len(beside) <= _MOST_LISTED:
        advice = f"{prefix[:-1]} has {', '.join(beside)}."
    else:
        advice = "see --help."
    # Settings without fields are a table, such as that of the metabolites, which takes any name.
    return f"{key}: there is no such key; {advice}" + " A new entry needs a +." * (optional == [])


def trainer_arguments() -> list[str]:
    """Those of Lightning's Trainer."""
    return list(inspect.signature(hydra.utils.get_class("lightning.Trainer")).parameters)


def remedy_for(key: str) -> str | None:
    """For the keys whose purpose is clear, but is served in another way here."""
    if key.rpartition(".")[2] in ("ckpt_path", "resume", "resume_from_checkpoint"):
        return (
            "to continue a run, repeat its command with hydra.run.dir=ITS_FOLDER; to start a new "
            "one from its weights, use init_from=PATH"
        )
    group, _, rest = key.partition(".")
    choice = _BROUGHT_BY.get(f"{group}.{rest.partition('.')[0]}")
    return choice and f"it comes with {choice}, whose keys --cfg job then lists"


def _closest(key: str, known: Sequence[str]) -> list[str]:
    """The `known` dotted keys that end much like `key`, and of those the most alike as a whole."""
    parents, dot, last = key.lower().rpartition(".")
    last = _SYNONYMS.get(last, last)
    scores = {}
    for each in known:
        ending = SequenceMatcher(None, last, each.lower().rpartition(".")[2]).ratio()
        if ending >= _LEAST_SIMILARITY and each != key:
            whole = SequenceMatcher(None, parents + dot + last, each.lower()).ratio()
            scores[each] = ending + whole
    best = sorted(scores, key=lambda each: -scores[each])[:_MOST_SUGGESTED]
    return [each for each in best if scores[each] > scores[best[0]] - _NEARLY_AS_GOOD]


def _keys(node: Mapping[str, Any], prefix: str = "") -> Iterator[str]:
    for name, value in node.items():
        key = f"{prefix}{name}"
        if not key.startswith("hydra") or key.startswith(_HYDRA_KEYS):
            yield key
        if isinstance(value, Mapping):
            yield from _keys(value, f"{key}.")


def _deepest(node: Mapping[str, Any], path: Sequence[str]) -> tuple[list[str], Mapping[str, Any]]:
    """As much of `path` as exists, and the mapping at its end."""
    found = []
    for part in path:
        if not isinstance(node.get(part), Mapping):
            break
        found.append(part)
        node = node[part]
    return found, node


def _optional_keys(content: Mapping[str, Any], parents: Sequence[str]) -> list[str] | None:
    """All keys that are read at `parents`, also those that no YAML file has. None if unknown."""
    if parents == ["trainer"]:
        return trainer_arguments()
    with suppress(ImportError, LookupError, AttributeError, ValueError):
        kind: Any = hydra.utils.get_class(current_target(content[parents[0]]["_target_"]))
        return keys_at(kind.settings_type, parents[1:])
    return None
