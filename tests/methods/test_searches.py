"""A search can find its model's defaults, so its best trial need never be worse than they are."""

import hydra
import pytest
from omegaconf import OmegaConf
from optuna.distributions import CategoricalDistribution

from mrsbench.cli.config import CONFIG_DIR
from mrsbench.cli.sweeps.space import Space

# The thesis's search for one target starts from no net of its own.
SEARCHES = sorted({path.stem for path in CONFIG_DIR.glob("search/*.yaml")} - {"isolation_paper"})


def contains(distribution, value):
    if isinstance(distribution, CategoricalDistribution):
        listed = str(value).replace(" ", "")
        return any(value == each or listed == each for each in distribution.choices)
    on_a_step = distribution.step is None or (value - distribution.low) % distribution.step == 0
    return distribution.low <= value <= distribution.high and on_a_step


@pytest.mark.parametrize("search", SEARCHES)
def test_each_range_contains_the_default(search):
    with hydra.initialize_config_dir(str(CONFIG_DIR), version_base="1.3"):
        config = hydra.compose("train", [f"search={search}"], return_hydra_config=True)
    ranges = Space.of(config.hydra.sweeper.params, []).distributions()
    defaults = {key: OmegaConf.select(config, key, throw_on_missing=True) for key in ranges}
    assert len(defaults) >= 3
    assert {key: value for key, value in defaults.items() if not contains(ranges[key], value)} == {}
