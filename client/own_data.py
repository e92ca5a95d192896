"""Where a node's samples come from."""

from functools import lru_cache

from common.data.on_nodes.membership import local_sources
from common.data.on_nodes.reading import Source, own_samples
from common.data.samples import Dataset, Samples
from common.protocol.messages import TrainInstruction
from common.state.manifest import manifest_from_json


def samples_for(order: TrainInstruction, data: Dataset, source: Source | None) -> Samples:
    """To train on or to score. `source` is a device's own; a simulated node has none."""
    if not order.settings.data.on_nodes:
        return data.shard(order.node, order.name)
    source = source or _simulated(order.settings_json)[order.name]
    train, test = own_samples(source, order.manifest)
    return test if order.scoring else train


@lru_cache(maxsize=1)
def _simulated(settings_json: str) -> dict[str, Source]:
    return {source.name: source for source in local_sources(manifest_from_json(settings_json))}
