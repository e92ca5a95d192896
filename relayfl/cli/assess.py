"""Run `relayfl assess`: print the verdict and write the page."""

import json
from typing import Any

from hydra.core.hydra_config import HydraConfig

from common.errors import InputError
from common.files import Row, utf8, write_atomically, writing_to
from common.settings import unset, validated
from common.wireless.site import ignored_keys
from relayfl.assess.assessment import Question, assess
from relayfl.assess.page import assess_page
from relayfl.cli.jobs import Job, launch
from relayfl.config.compose import built_in, to_settings
from server.round.scenario import load_scenario

_EXPERIMENT = "+experiment="


def main(words: list[str]) -> None:
    """Run the command from the factory's assumptions, under any experiment of the user's."""
    named = [word.removeprefix(_EXPERIMENT) for word in words if word.startswith(_EXPERIMENT)]
    layers = dict.fromkeys(["factory", *(n for each in named for n in each.strip("[]").split(","))])
    others = [word for word in words if not word.startswith(_EXPERIMENT)]
    launch("assess", _assess, [f"{_EXPERIMENT}[{','.join(layers)}]", *others])


def _assess(values: dict[str, Any], job: Job) -> Row:
    question = validated(Question, values.pop("assess"), "assess.")
    settings = to_settings(values, job.given())
    if not settings.scheduler.may_relay:
        raise InputError(
            "assess tries one hop by itself: choose a scheduler that relays, with max_hops above 1"
        )
    # The factory's keys and the presets' keys are assumptions, and not the user's own.
    own = job.given(skip=["experiment/factory", *built_in("radio", "scheduler")])
    # The user is warned only of their own keys that have no effect.
    idle = list(ignored_keys(settings)[0])
    if settings.network.layout or settings.channel.from_file or settings.data.name == "tables":
        idle.append("network.nodes")
    settings = unset(settings, [key for key in idle if key not in own])
    path = job.folder / "assess.html"
    with writing_to(f"out={job.folder}"):
        job.folder.mkdir(parents=True, exist_ok=True)

    scenario = load_scenario(settings)
    result = assess(
        scenario, question, own, job.workers(settings), HydraConfig.get().runtime.choices["radio"]
    )
    result["page"] = str(path)
    write_atomically(path, utf8(assess_page(result, scenario.site.floor)))
    write_atomically(path.with_suffix(".json"), json.dumps(result).encode())
    job.show(settings, result, *result["summary"], f"Ranges, pictures and assumptions: {path}")
    served = {f"{name}_served": each["served"]["value"] for name, each in result["options"].items()}
    row = {"verdict": result["verdict"], "saving": result["saving"]["total"]["value"]} | served
    return row | {
        "recommendation": result["recommendation"],
        "turns_on": " ".join(result["turns_on"]),
    }
