"""`relayfl assess`: print the verdict and write the page."""

import json
import textwrap
from importlib.resources import files
from typing import Any

from hydra.core.hydra_config import HydraConfig

from common.errors import InputError
from common.files import Row, utf8, write_atomically
from common.settings import Settings, changed, flat, validated
from common.wireless.site import idle_keys
from relayfl.assess.assessment import Question, assess
from relayfl.assess.page import assess_page
from relayfl.cli.jobs import Job, launch
from relayfl.config.compose import compose_settings, to_settings
from relayfl.launch.processes import cores
from server.round.scenario import load_scenario

_EXPERIMENT = "+experiment="


def launch_assess(words: list[str]) -> None:
    """Start from the factory's assumptions, under any experiment of the user's."""
    named = [word.removeprefix(_EXPERIMENT) for word in words if word.startswith(_EXPERIMENT)]
    layers = dict.fromkeys(["factory", *(n for each in named for n in each.strip("[]").split(","))])
    others = [word for word in words if not word.startswith(_EXPERIMENT)]
    launch("assess", _assess, [f"{_EXPERIMENT}[{','.join(layers)}]", *others])


def _assess(values: dict[str, Any], job: Job) -> Row:
    question = validated(Question, values.pop("assess"), "assess.")
    settings = to_settings(values)
    if not settings.scheduler.may_relay:
        raise InputError(
            "assess tries one hop by itself: choose a scheduler that relays, with max_hops above 1"
        )
    own, defaults = _own_keys(settings), flat(Settings())
    # The user is warned only of their own keys that have no effect.
    idle = idle_keys(settings)[0]
    idle += ("network.nodes",) * bool(settings.network.layout or settings.channel.from_file)
    settings = changed(settings, {key: defaults[key] for key in idle if key not in own})
    path = job.folder / "assess.html"
    try:
        job.folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"out={job.folder}: cannot write there: {error.strerror}") from None

    scenario = load_scenario(settings)
    workers = settings.runtime.workers or max(1, cores() // job.parallel)
    result = assess(scenario, question, own, workers)
    result["page"] = str(path)
    write_atomically(path, utf8(assess_page(result, scenario.site.floor)))
    write_atomically(path.with_suffix(".json"), json.dumps(result).encode())
    if settings.json:
        print(json.dumps(result), flush=True)
    elif not job.in_sweep:
        print(
            "\n".join(
                textwrap.fill(each, 80, subsequent_indent="  ", break_on_hyphens=False)
                for each in result["sentences"]
            )
        )
        assumed = ", ".join(each["topic"] for each in result["assumptions"]) or "nothing"
        print(f"\nBrackets hold nine draws in ten.\nAssumed: {assumed}.\nPage: {path}")
    served = {f"{name}_served": each["served"]["value"] for name, each in result["options"].items()}
    return {"verdict": result["verdict"], "saving": result["saving"]["total"]["value"]} | served


def _own_keys(settings: Settings) -> set[str]:
    """Those that the user named, or that differ from the presets of ours that they chose."""
    hydra = HydraConfig.get()
    named = {word.partition("=")[0].lstrip("+") for word in hydra.overrides.task}
    presets = [
        f"{group}={name}"
        for group in ("radio", "scheduler")
        if (files("conf") / group / f"{(name := hydra.runtime.choices[group])}.yaml").is_file()
    ]
    ours, theirs = flat(compose_settings([f"{_EXPERIMENT}factory", *presets])), flat(settings)
    named |= {"channel.name"} if "channel" in named else set()
    return named | {key for key in ours if ours[key] != theirs[key]}
