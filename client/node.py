"""Play one node's round: train, gather the children's updates, aggregate and transmit."""

from collections.abc import Callable, Sequence
from contextlib import nullcontext

from client.training import cached_model, score, train
from common.data.on_nodes.reading import Source
from common.data.on_nodes.redaction import redact_errors
from common.protocol.messages import Reply, TrainInstruction, Update
from relay.aggregation import NodeMemory, aggregator_for


def take_part(
    instruction: TrainInstruction,
    gather: Callable[[], Sequence[Update]],
    source: Source | None = None,
) -> Reply:
    """Follow an instruction. The caller carries the reply's updates to the node's parent."""
    node, settings = instruction.node, instruction.settings
    aggregator = aggregator_for(settings, cached_model(instruction.settings_json).codec)
    with redact_errors() if settings.data.on_nodes else nullcontext():
        if instruction.scoring:
            sums = score(instruction, source).astype("<f8").tobytes()
            return Reply(0, 0, updates=(Update(node, (node,), 1, sums),))
        change, samples, loss = train(instruction, source)

    memory = NodeMemory.from_bytes(instruction.memory)
    own, memory = aggregator.encode(instruction, change, samples, memory)
    heard = gather()
    updates, memory = aggregator.combine(instruction, own, heard, memory)
    # An emptied memory is stored too, so that it replaces the older one.
    remembers = instruction.memory or memory.residual is not None or memory.deferred is not None
    return Reply(
        packets=len(updates),
        loss=loss,
        heard=tuple(sorted({update.sender for update in heard})),
        memory=memory.to_bytes() if remembers else b"",
        updates=() if instruction.lost else tuple(updates),
    )
