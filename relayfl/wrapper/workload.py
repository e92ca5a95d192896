"""What someone else's app computes and sends: learnt from its messages, or assumed and said."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
from flwr.app import Message

from common.errors import log
from common.settings import Settings
from common.settings.hardware import FLOPS_PER_WEIGHT, Cpu
from common.settings.wireless import MAX_CANDIDATES
from common.wireless.processors import Work
from common.wireless.site import Site
from common.wording import counted, listed, si
from relayfl.wrapper.arrays import Layout, Sent, arrays_of, float_count, size_bytes
from relayfl.wrapper.relaying import metric
from server.round.equipment import cpus_of
from server.round.scenario import Scenario, Workload, load_scenario
from server.round.workload import follows_model

SAMPLES_KEY = "num-examples"
_MOST_SAMPLES = 2**53
_FLOPS_PER_MAP_VALUE = 500  # MobileNetV2 has 130, our CNN 290, and ResNet-18 2,400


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
        scenario = load_scenario(
            replace(self._settings, network=network), site, self._workload(site)
        )
        # A processor's range is for work that was counted, and the app's is guessed.
        return replace(scenario, error_factors=dict.fromkeys(scenario.error_factors))

    def _workload(self, site: Site) -> Workload:
        """A node that has not replied yet counts as the smallest, so that it gets its chance."""
        nodes, work = len(site.floor.names), self._work(cpus_of(site.floor, self._settings))
        samples = np.array([max(self.samples.get(node, 1), 1) for node in range(nodes)], np.intp)
        if (nominal := self._settings.uplink.payload_bits) == "model":
            sent_bits, broadcast_bits = max(self.update_bits, 8), max(self._broadcast_bits, 8)
            return Workload(samples, sent_bits, broadcast_bits, work)
        words = f"Each update is charged a nominal {si(nominal, 'bit')}"
        self._assume("payload", f"{words}; uplink.payload_bits=model charges its true size.")
        return Workload(samples, nominal, nominal, work)

    def _work(self, cpus: Sequence[Cpu]) -> Work:
        """From the count of weights, and the FLOPs if they were given. Says what is charged."""
        weights, kinds = max(self._weights, 1), list(dict.fromkeys(cpus))
        flops = self._flops or FLOPS_PER_WEIGHT * weights
        if self._flops and not any(follows_model(cpu, self._settings) for cpu in kinds):
            log.warning(
                "flops_per_sample= has no effect: it needs a board such as cpu=pi4, or "
                "cpu.flops_per_cycle and no other setting for the cycles of a sample."
            )
        train = self._settings.train
        work = f"{counted(train.epochs, 'epoch')} (train.epochs)"
        if train.steps:
            work = f"{counted(train.steps, 'step')} of {train.batch_size} samples (train.steps)"
        each = "; or at ".join(dict.fromkeys(self._pace(cpu, flops) for cpu in kinds))
        self._assume("computation", f"Training is charged as {work} at {each}.")
        map_values = max(flops - FLOPS_PER_WEIGHT * weights, 0) / _FLOPS_PER_MAP_VALUE
        return Work(flops, map_values, weights, fixed_bytes=3 * 4 * weights)

    def _pace(self, cpu: Cpu, flops: float) -> str:
        if cpu.samples_per_s:
            return f"{cpu.samples_per_s:g} samples a second"
        if not follows_model(cpu, self._settings):
            stated = f"{cpu.min_cycles_per_sample:,.0f} to {cpu.max_cycles_per_sample:,.0f}"
            return f"{stated} cycles a sample, whatever the model"
        each = f"{si(flops, 'FLOP')} a sample"
        if cpu.flops_per_s:
            each += f" in batches of {self._settings.train.batch_size} (train.batch_size)"
        if not self._flops:
            return each + (
                f", as for dense layers of {counted(self._weights, 'weight')}. Convolutions "
                "and sequence models take many times that: pass flops_per_sample="
            )
        if cpu.map_values_per_s and flops > FLOPS_PER_WEIGHT * self._weights:
            each += ", with feature maps guessed as for a CNN"
        return each

    def _assume(self, topic: str, sentence: str) -> None:
        self.assumptions[topic] = sentence
        log.warning(sentence)
