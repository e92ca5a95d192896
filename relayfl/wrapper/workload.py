"""Estimate what someone else's app computes and sends, from its messages or by stated
assumptions.
"""

import logging
from collections import Counter, defaultdict
from collections.abc import Hashable, Mapping
from dataclasses import replace

import numpy as np
from flwr.app import RecordDict

from common.errors import log
from common.settings import Settings
from common.settings.wireless import MAX_CANDIDATES
from common.wireless.site import Site
from common.wording import listed, si
from relayfl.wrapper.arrays import Layout, Sent
from relayfl.wrapper.contents import SAMPLES_KEY, float_count, metric, parts_of, size_bytes
from relayfl.wrapper.reported_work import ReportedWork, TrainingCost, reported_in, stated_in
from relayfl.wrapper.transport import AppReply
from server.round.scenario import Scenario, load_scenario
from server.round.workload import Transmission, Workload, cpus_of, follows_model

_MOST_SAMPLES = 2**53


class AppEstimate:
    def __init__(self, settings: Settings, weight_key: str, flops_per_sample: float | None) -> None:
        self._settings, self._weight_key, self._flops = settings, weight_key, flops_per_sample
        self.samples: dict[int, int] = {}
        """These are the sample counts of the nodes that have reported them."""
        self.update_bits = self._weights = 0
        self.assumptions: dict[str, str] = {}
        self._reports = defaultdict[int, ReportedWork](ReportedWork)
        self._downlink = [Transmission(8)]
        self._largest_sent_bits = 8
        self._has_replies = False

    @property
    def _training(self) -> TrainingCost:
        return TrainingCost(self._settings, self._weights, self._flops)

    def read_sent(self, sent: Mapping[int, RecordDict]) -> None:
        """Learn from what the app sends.

        Until a reply shows otherwise, it is taken to be like the arrays that go out.
        """
        if not sent:
            return
        distinct = {id(content): content for content in sent.values()}
        stated = {id_: stated_in(content) for id_, content in distinct.items()}
        for node, content in sent.items():
            self._reports[node] = replace(self._reports[node], stated=stated[id(content)])
        largest = max(distinct.values(), key=size_bytes)
        self._largest_sent_bits = 8 * max(size_bytes(largest), 1)
        self._downlink = _transmissions(sent)
        self._weights = self._weights or float_count(largest)  # later, integers are means too
        if not self._has_replies:
            layout = Layout(largest, Sent(largest), self._settings.compression, averaged=False)
            self.update_bits = layout.bits

    def read_replies(self, replies: Mapping[int, AppReply], averaged: bool) -> None:
        for node, reply in replies.items():
            stated = self._reports[node].stated | stated_in(reply.content)
            self._reports[node] = ReportedWork(stated, reported_in(reply.content))
            self._read_samples(node, reply.content)
        if not replies:
            return
        self.update_bits, self._has_replies = max(each.bits for each in replies.values()), True
        if self._settings.uplink.payload_bits == "model":
            if any(each.bits < self.update_bits for each in replies.values()):
                self.assume(
                    "sizes",
                    "Replies differ in size. A round is planned for its largest, and each packet "
                    "is charged at its own size.",
                )
            if averaged and any(each.bits > max(each.layout.bits, 8) for each in replies.values()):
                self.assume(
                    "records",
                    "A group's records beside its arrays are charged once, as if relays averaged "
                    "them. If the strategy needs each node's, pass average=False.",
                )
        if unmatched := sorted({key for each in replies.values() for key in each.layout.unmatched}):
            self.assume(
                "unmatched",
                "Sent uncompressed, as the node got no finite NumPy array of that name and shape: "
                f"{listed(unmatched)}.",
            )

    def _read_samples(self, node: int, content: RecordDict) -> None:
        count = metric(content, SAMPLES_KEY, self._weight_key)
        if count is not None and 0 <= count < _MOST_SAMPLES:
            self.samples[node] = round(count)
            if metric(content, SAMPLES_KEY) is None:
                self.assume("count", f"`{self._weight_key}` is taken for a node's sample count.")
        elif not self._reports[node].reported:
            self.assume(
                "samples",
                f"Some replies give no `{self._weight_key}`. Those nodes are charged for one "
                "sample, so computation is understated; see weight_key=.",
            )

    def scenario(self, site: Site) -> Scenario:
        nodes, training = len(site.floor.names), self._training
        most = MAX_CANDIDATES if nodes > MAX_CANDIDATES else None
        network = replace(self._settings.network, nodes=nodes, candidates=most)
        settings = replace(self._settings, network=network)
        scenario = load_scenario(settings, site, self._workload(nodes))
        cycles, cpus = scenario.cycles.copy(), cpus_of(site.floor, settings)
        for node, report in self._reports.items():
            if report.stated or report.reported:
                cycles[node] = training.cycles(node, cpus[node], scenario.samples[node], report)
        # A processor's range is for work that we counted ourselves.
        return replace(scenario, cycles=cycles, error_factors=dict.fromkeys(scenario.error_factors))

    def _workload(self, nodes: int) -> Workload:
        """Return the workload.

        A node that has not replied yet counts as the smallest, so that it gets its chance.
        """
        samples = np.array([max(self.samples.get(node, 1), 1) for node in range(nodes)], np.intp)
        work = self._training.work()
        if (nominal := self._settings.uplink.payload_bits) == "model":
            return Workload(samples, max(self.update_bits, 8), tuple(self._downlink), work)
        words = f"Each update is charged a nominal {si(nominal, 'bit')}"
        self.assume("payload", f"{words}; uplink.payload_bits=model charges its true size.")
        downlink = tuple(
            Transmission(max(round(nominal * bits / self._largest_sent_bits), 1), receivers)
            for bits, receivers in self._downlink
        )
        return Workload(samples, nominal, downlink, work)

    def explain_training(self, site: Site, trained: list[int]) -> bool:
        """Say how these nodes' training is charged. Returns whether that rests on a guess."""
        training, cpus = self._training, cpus_of(site.floor, self._settings)
        cases = [(cpus[node], self._reports[node]) for node in trained]
        if not cases:
            return False
        if self._flops and not any(follows_model(cpu, self._settings) for cpu in set(cpus)):
            log.warning(
                "flops_per_sample= has no effect: it needs a board such as cpu=pi4, or "
                "cpu.flops_per_cycle and no other setting for the cycles of a sample."
            )
        is_guess = any(training.is_guess(*case) for case in cases)
        ways = sorted({training.in_words(*case) for case in cases})
        sentence = f"Training is charged as {'; or as '.join(ways[:3])}"
        sentence += f"; and in {len(ways) - 3} more ways." if ways[3:] else "."
        if any(not report.reported for _, report in cases):
            sentence += (
                " A reply's `num-examples` is taken for the node's samples; if it counts batches, "
                "the figure is too low. relayfl.work_mod measures the true work."
            )
        if is_guess:
            sentence = f"Computation is a guess. {sentence}"
        self.assume("computation", sentence, logging.WARNING if is_guess else logging.INFO)
        if stated := sorted({text for _, report in cases for text in training.conflicts(report)}):
            self.assume(
                "conflict",
                f"The app states {listed(stated)}, which is not what is charged. Correct "
                "train.epochs, train.steps or train.batch_size, or leave them unset.",
            )
        return is_guess

    def assume(self, topic: str, sentence: str, level: int = logging.WARNING) -> None:
        self.assumptions[topic] = sentence
        log.log(level, sentence)


def _transmissions(sent: Mapping[int, RecordDict]) -> list[Transmission]:
    """Return the downlink, in which each array or value goes out once to all the nodes
    that get it.
    """
    receivers = defaultdict[Hashable, list[int]](list)
    sizes: dict[Hashable, int] = {}
    parts = {id_: parts_of(each) for id_, each in {id(c): c for c in sent.values()}.items()}
    for node in sorted(sent):
        sizes |= parts[id(sent[node])]
        for part in parts[id(sent[node])]:
            receivers[part].append(node)
    bits = Counter[tuple[int, ...] | None]()
    for part, nodes in receivers.items():
        bits[None if len(nodes) == len(sent) else tuple(nodes)] += 8 * sizes[part]
    return [Transmission(size, to) for to, size in bits.items() if size] or [Transmission(8)]
