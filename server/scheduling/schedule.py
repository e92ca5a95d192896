"""Run the scheduler that the settings name, and check what it returns."""

import importlib
from collections.abc import Callable
from functools import partial

import numpy as np

from common.errors import PlanError
from common.settings import Settings
from common.user_code.plugins import blamed_on, load_function
from common.wireless.plan import LEFT_OUT, ChannelState, Plan
from common.wireless.pricing import Bill, price
from server.scheduling.optimal.scheduler import optimal
from server.scheduling.paper.routings import ROUTINGS, ideal, route_admit_allocate
from server.scheduling.remembering import plan_remembering

Scheduler = Callable[[ChannelState, Settings], Plan]


def load_scheduler(settings: Settings) -> Scheduler:
    """Also imports all that it needs, so that a call can be timed."""
    options = settings.scheduler
    if settings.power_method == "spca" and (options.function or options.name in ROUTINGS):
        importlib.import_module("server.scheduling.paper.algorithm3_spca")
    if not (reference := options.function):
        return {"optimal": optimal, "ideal": ideal}.get(options.name, route_admit_allocate)
    folder = settings.origin.working_folder
    function = load_function("scheduler.function", reference, folder)
    if isinstance(function, type):
        function = partial(plan_remembering, function)

    def users(state: ChannelState, settings: Settings) -> Plan:
        with blamed_on("scheduler.function", reference, folder):
            plan = function(state, settings)
            if not isinstance(plan, Plan):
                raise PlanError(f"it returned {type(plan).__name__}, not a Plan")
            price(plan, state, settings)
        return plan

    return users


def schedule(state: ChannelState, settings: Settings) -> tuple[Plan, Bill]:
    if len(state):
        plan = load_scheduler(settings)(state, settings)
    else:
        nobody = np.zeros(0)
        plan = Plan(np.full(0, LEFT_OUT), nobody, nobody, nobody)
    return plan, price(plan, state, settings)
