"""What someone else's app computes and sends: learnt from its messages, or assumed and said."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
from flwr.app import Message

from common.errors import log
from common.settings import Settings
from common.settings.hardware import FLOPS_PER_WEIGHT
from common.settings.wireless import MAX_CANDIDATES
from common.wireless.site import Site
from common.wording import counted, listed, si
from relayfl.wrapper.arrays import Layout, Sent, arrays_of, float_count, size_bytes
from relayfl.wrapper.relaying import metric
from server.round.scenario import Scenario, Workload, load_scenario

SAMPLES_KEY = "num-examples"
_MOST_SAMPLES = 2**53


class AppEstimate:
    def __init__(self, settings: Settings, weight_key: str, flops_per_sample: float | None) -> None:
        self._settings, self._weight_key, self._flops = settings, weight_key, flops_per_sample
        self.samples: dict[int, int] = {}
        """Of the nodes that have reported them."""
        self.update_bits = 0
        self.assumptions: dict[str, str] = {}
        self._has_replies = False
        self._broadcast_bits = self._weights = 0

    def read_sent(self, sent: Mapping[int, Message]) -> None:
        """Until a reply shows otherwise, it is taken to be like the arrays that go out."""
        contents = {id(message.content): message.content for message in sent.values()}.values()
        if not contents:
            return
        sizes = [(sum(map(size_bytes, arrays_of(each).values())), each) for each in contents]
        size, largest = max(sizes, key=lambda pair: pair[0])
        self._broadcast_bits = 8 * size
        self._weights = self._weights or float_count(largest)  # later, integers are means too
        if not self._has_replies:
            layout = Layout(largest, Sent(largest), self._settings.compression, averaged=False)
            self.update_bits = layout.bits

    def read_replies(self, replies: Mapping[int, Message], layouts: Mapping[int, Layout]) -> None:
        for node, reply in replies.items():
            count = metric(reply.content, SAMPLES_KEY, self._weight_key)
            if count is None or not 0 <= count < _MOST_SAMPLES:
                self._assume(
                    "samples",
                    f"Some replies give no `{self._weight_key}`. Those nodes are charged for one "
                    "sample, so computation is understated; see weight_key=.",
                )
                continue
            self.samples[node] = round(count)
            if metric(reply.content, SAMPLES_KEY) is None:
                self._assume("count", f"`{self._weight_key}` is taken for a node's sample count.")
        if not layouts:
            return
        sizes = {layout.bits for layout in layouts.values()}
        self.update_bits, self._has_replies = max(sizes), True
        if len(sizes) > 1 and self._settings.uplink.payload_bits == "model":
            self._assume("sizes", "Replies differ in size. Each is charged as its round's largest.")
        if unmatched := sorted({key for layout in layouts.values() for key in layout.unmatched}):
            self._assume(
                "unmatched",
                f"Sent uncompressed, as the node got no finite array of that name and shape to "
                f"take a difference from: {listed(unmatched)}.",
            )

    def scenario(self, site: Site) -> Scenario:
        nodes = len(site.floor.names)
        most = MAX_CANDIDATES if nodes > MAX_CANDIDATES else None
        network = replace(self._settings.network, nodes=nodes, candidates=most)
        return load_scenario(replace(self._settings, network=network), site, self._workload(nodes))

    def _workload(self, nodes: int) -> Workload:
        """A node that has not replied yet counts as the smallest, so that it gets its chance."""
        samples = np.array([max(self.samples.get(node, 1), 1) for node in range(nodes)], np.intp)
        if (nominal := self._settings.uplink.payload_bits) == "model":
            sent_bits, broadcast_bits = max(self.update_bits, 8), max(self._broadcast_bits, 8)
            return Workload(samples, sent_bits, broadcast_bits, self._cycles_per_sample())
        words = f"Each update is charged a nominal {si(nominal, 'bit')}"
        self._assume("payload", f"{words}; uplink.payload_bits=model charges its true size.")
        return Workload(samples, nominal, nominal, self._cycles_per_sample())

    def _cycles_per_sample(self) -> float | None:
        """As in `relayfl run`, what was measured or stated comes before what follows from FLOPs."""
        cpu, cycles = self._settings.cpu, None
        if cpu.samples_per_s:
            each = f"{cpu.samples_per_s:g} samples a second"
        elif not (cpu.flops_per_cycle and self._settings.cycles_from_flops):
            stated = f"{cpu.min_cycles_per_sample:,.0f} to {cpu.max_cycles_per_sample:,.0f}"
            each = f"{stated} cycles a sample, whatever the model"
        else:
            flops = self._flops or FLOPS_PER_WEIGHT * max(self._weights, 1)
            cycles, each = flops / cpu.flops_per_cycle, f"{si(flops, 'FLOP')} a sample"
            if not self._flops:
                each += (
                    f", as for dense layers of {counted(self._weights, 'weight')}. Convolutions "
                    "and sequence models take many times that: pass flops_per_sample="
                )
        if self._flops and cycles is None:
            log.warning(
                "flops_per_sample= has no effect: it needs cpu.flops_per_cycle, and no "
                "other setting for the cycles of a sample."
            )
        epochs = counted(self._settings.train.epochs, "epoch")
        self._assume("computation", f"Training is charged as {epochs} (train.epochs) at {each}.")
        return cycles

    def _assume(self, topic: str, sentence: str) -> None:
        self.assumptions[topic] = sentence
        log.warning(sentence)
