"""One wrapper's floor and settings, and the runs that it makes on them."""

import math
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from numbers import Real
from pathlib import Path
from typing import Any, NamedTuple

from flwr.app import ArrayRecord, RecordDict

from common.blas import one_blas_thread
from common.errors import InputError, log
from relayfl.wrapper.options import FlowerLog, settings_for
from relayfl.wrapper.places import NO_REPLY, NodeId, Places, Roll
from relayfl.wrapper.record import Record
from relayfl.wrapper.relaying import Packet, Relays
from relayfl.wrapper.run import WrappedRun
from relayfl.wrapper.uncharged import Uncharged, in_words
from relayfl.wrapper.workload import AppEstimate
from server.records.folder import RunFolder


class App(NamedTuple):
    """What must be known of the user's strategy."""

    name: str
    averaged: bool
    relaying: str
    """A sentence on whether relays average, and why."""
    weight_key: str
    flops_per_sample: float | None
    roll_call: bool


class Emulation:
    """All that an adapter calls. The user's code runs outside, as its owner set the process up."""

    def __init__(self, app: App, overrides: Sequence[str]) -> None:
        flops = app.flops_per_sample
        if flops is not None and not (isinstance(flops, Real) and 0 < flops < math.inf):
            raise InputError(f"flops_per_sample={flops!r}: must be a number above 0")
        self.app, self._log = app, FlowerLog()
        with self._our_turn():
            self.settings = settings_for(overrides, app.averaged)
            self._places = Places(self.settings, app.roll_call)
        if self.settings.out:
            RunFolder.check_free(Path(self.settings.out), resumable=False)
        self.uncharged = Uncharged()
        self._run: WrappedRun | None = None
        self._runs = 0

    @contextmanager
    def _our_turn(self) -> Iterator[None]:
        with self._log.listening(), one_blas_thread():
            yield

    def begin(self, rounds: int | None = None) -> WrappedRun:
        """A new run on the same floor, with full batteries. `rounds` is the app's, if known."""
        self.end()
        self._runs += 1
        settings, app = self.settings, self.app
        with self._our_turn():
            log.info(
                "Scheduler %s, with the relay hop emulated at the server.", settings.scheduler.label
            )
            log.info(app.relaying)
            if settings.was_set("rounds") and rounds not in (None, settings.rounds):
                log.warning("No effect beside num_rounds: rounds=%d.", settings.rounds)
        if rounds is None:
            rounds = settings.rounds if settings.was_set("rounds") else 1
        estimate = AppEstimate(settings, app.weight_key, app.flops_per_sample)
        relays = Relays(settings, app.weight_key if app.averaged else None)
        record = None
        if out := settings.out:
            path = Path(out if self._runs == 1 else f"{out}-{self._runs}")
            facts = {"strategy": app.name, "relaying": app.relaying}
            record = Record(path, estimate, relays.planner, rounds, facts)
        self._run = WrappedRun(self._places, estimate, relays, record)
        return self._run

    def open_round(
        self, roll: Roll, offers: Sequence[tuple[NodeId, RecordDict]], model: ArrayRecord
    ) -> set[NodeId]:
        """See `WrappedRun.open_round`. It begins a run, if none is under way."""
        run = self._run or self.begin()
        with self._our_turn():
            return run.open_round(roll, offers, model)

    def close_round(
        self, outcomes: Mapping[NodeId, RecordDict | str], excuse: str = NO_REPLY
    ) -> list[Packet]:
        """See `WrappedRun.close_round`."""
        with self._our_turn():
            return self._current.close_round(outcomes, excuse)

    @property
    def had_candidates(self) -> bool:
        return self._current.had_candidates

    def conclude(
        self, metrics: Mapping[str, Any] | None, model: ArrayRecord | None
    ) -> dict[str, Any]:
        """See `WrappedRun.conclude`."""
        with self._our_turn():
            return self._current.conclude(metrics, model, self.uncharged)

    def note(
        self, prefix: str, metrics: Mapping[str, Any] | None, model: ArrayRecord | None = None
    ) -> None:
        """See `WrappedRun.note`."""
        if self._run:
            self._run.note(prefix, metrics, model)

    def assume(self, topic: str, sentence: str) -> None:
        with self._our_turn():
            self._current.estimate.assume(topic, sentence)

    def finish_round(self, may_be_last: bool) -> None:
        """Record it. Someone else's loop says nothing of its end, so any round `may_be_last`."""
        if self._run and self._run.number:
            with self._our_turn():
                self._run.tell_of(self.uncharged)
                self._run.commit()
                if may_be_last:
                    self._run.report_if_due()

    def end(self, is_whole: bool = False) -> None:
        """`is_whole` if the app is known to have played all that it meant to."""
        if (run := self._run) is None:
            return
        self._run = None
        uncharged, self.uncharged = self.uncharged, Uncharged()
        with self._our_turn():
            run.tell_of(uncharged)
            if uncharged.total:
                log.warning("In this run, %s.", in_words(uncharged.total))
            run.end(is_whole)

    @property
    def _current(self) -> WrappedRun:
        if self._run is None:
            raise InputError("OverRelays cannot aggregate a round that it has not configured")
        return self._run
