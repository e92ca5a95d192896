"""Run the scheduler that the settings name, and check what it returns."""

import importlib
from collections.abc import Callable
from functools import partial

import numpy as np

from common.arrays import Indices
from common.errors import PlanError
from common.settings import Settings
from common.user_code.plugins import load_once, plugin
from common.wireless.plan import ES, LEFT_OUT, ChannelState, Plan
from common.wireless.pricing import EnergyCost, check_parents, price
from server.scheduling.allocation import allocate, cpu_frequency_hz
from server.scheduling.optimal.scheduler import optimal
from server.scheduling.paper.algorithm2_admission import admit
from server.scheduling.paper.routings import ROUTINGS
from server.scheduling.stateful_scheduler import plan_with_state

Scheduler = Callable[[ChannelState, Settings], Plan]


def load_scheduler(settings: Settings) -> Scheduler:
    """Return the scheduler that the settings name, with its imports done so it can be timed."""
    options = settings.scheduler
    if settings.power_method == "spca" and (options.function or options.name in ROUTINGS):
        importlib.import_module("server.scheduling.paper.algorithm3_spca")
    if not options.function:
        return {"optimal": optimal, "ideal": ideal}.get(options.name, route_admit_allocate)
    source = plugin(settings, "scheduler.function")
    function = load_once(source)
    if isinstance(function, type):
        function = partial(plan_with_state, function)

    def users(state: ChannelState, settings: Settings) -> Plan:
        with source.running():
            plan = function(state, settings)
            if not isinstance(plan, Plan):
                raise PlanError(f"it returned {type(plan).__name__}, not a Plan")
            price(plan, state, settings)
        return plan

    return users


def schedule(state: ChannelState, settings: Settings) -> tuple[Plan, EnergyCost]:
    """Plan one round with the settings' scheduler, and return the checked plan and its energy."""
    if len(state):
        plan = load_scheduler(settings)(state, settings)
    else:
        nobody = np.zeros(0)
        plan = Plan(np.full(0, LEFT_OUT), nobody, nobody, nobody)
    return plan, price(plan, state, settings)


def route_admit_allocate(state: ChannelState, settings: Settings) -> Plan:
    """Route by Algorithm 1 or a baseline, admit by Algorithm 2, and then set the powers."""
    name, hop_s = settings.scheduler.name, state.hop_s(settings.radio)
    aggregate = name != "no_aggregation"
    parent = ROUTINGS[name](hop_s, state, settings)
    parent = admit(hop_s, parent, state.slot_s, aggregate)
    return allocate(state, parent, settings, aggregate)


def plan_tree(parent: Indices, state: ChannelState, settings: Settings) -> Plan:
    """Turn a tree of your own into a plan: drop nodes until it fits, and then set the powers.

    Args:
        parent: Each candidate's receiver: `ES`, `LEFT_OUT` or a relay's index. Any depth will do.
        state: The round's channel state, as your scheduler got it.
        settings: The run's settings. `scheduler.power` chooses how the powers are set.

    Returns:
        A plan that meets the deadline. The slowest nodes are left out if not all fit.

    Raises:
        PlanError: `parent` is not a tree that leads to the ES.

    Example:
        >>> import numpy as np
        >>> from relayfl import ES, ChannelState, Settings, plan_tree
        >>> gain, ones = np.array([[0, 1e-7, 1e-8], [1e-7, 0, 0]]), np.ones(2)
        >>> state = ChannelState(1, gain, 0 * gain, 5000, 0.004, 1.0, 1e6 * ones, ones, 0 * ones)
        >>> plan_tree([ES, 0], state, Settings()).participants
        2
        >>> plan_tree([ES, ES], state, Settings()).participants  # node 1 has no direct link
        1
    """
    parent = np.asarray(parent)
    check_parents(parent, len(state))
    return allocate(state, admit(state.hop_s(settings.radio), parent, state.slot_s), settings)


def ideal(state: ChannelState, settings: Settings) -> Plan:
    """Return the baseline plan in which every candidate takes part, and the uplink is free."""
    parent, nothing = np.full(len(state), ES), np.zeros(len(state))
    return Plan(parent, nothing, nothing, cpu_frequency_hz(state, parent, 0), ideal=True)
