"""Run `relayfl study NAME`: do the study, and write its table and figure."""

from dataclasses import replace
from typing import Any

from common.errors import InputError
from common.files import Row, write_csv
from common.settings import Settings, validated
from common.wireless.site import load_site
from relayfl.cli.jobs import Job, is_sweep, launch
from relayfl.config.compose import to_settings
from relayfl.config.overrides import protected
from relayfl.studies import bound, depth, energy, learning, outage, realism
from relayfl.studies.folder import claim, default_folder
from relayfl.studies.study import Design, Study
from relayfl.terminal.console import print_table, say

_QUICK = (*energy.STUDIES, realism.realism, depth.depth, bound.bound, outage.outage)
STUDIES = {study.__name__: study for study in (*_QUICK, *learning.STUDIES)}
"""Each study is a function of its name. `study all` takes them in this order, the quick first."""


def main(words: list[str]) -> None:
    """Run the named study, or each study for the name `all`."""
    name = next((word for word in words if "=" not in word and word[:1] not in "-~"), None)
    if name != "all" and name not in STUDIES:
        raise InputError(f"study {name or 'NAME'}: choose all, or one of {', '.join(STUDIES)}")
    words = [word for word in words if word != name]
    for each in STUDIES if name == "all" else [name]:
        own = words
        if name == "all":
            own = [_below(protected(word, is_sweep(words)), each) for word in words]
        launch("study", _run_study, [f"+study={each}", *own])


def _below(word: str, name: str) -> str:
    """Add the study's name to an `out=` override, so that each study gets a subfolder."""
    if not word.startswith("out="):
        return word
    return f"{word[:-1]}/{name}{word[-1]}" if word[-1] in "'\"" else f"{word}/{name}"


def _run_study(values: dict[str, Any], job: Job) -> Row:
    validated(bool, values.pop("quick"))
    design = validated(Design, values.pop("study"), "study.")
    for_optimal = {}
    scheduler = values["scheduler"]
    usual_hops = Settings().scheduler.max_hops
    if "optimal" in design.schemes and not scheduler.get("function"):
        hops = scheduler.pop("max_hops", usual_hops)
        for_optimal = {} if hops == usual_hops else {"scheduler.max_hops": hops}
    settings = to_settings(values, job.given())
    if design.name not in STUDIES:
        raise InputError(f"study.name={design.name}: no such study")
    no_effect = "scheduler=: a study takes its schedulers from study.schemes=[a,b]"
    if settings.scheduler.name != "paper":
        raise InputError(no_effect)
    if settings.was_set("scheduler.name"):
        say(f"warning: no effect of {no_effect}")
    study = Study(design, settings, job.folder, job.workers(settings), for_optimal)
    if not (settings.out or job.in_sweep):
        study = replace(study, folder=default_folder(study))
    cases = list(study.cases())  # a bad case or file is refused before anything is written
    load_site(cases[0].settings)
    claim(study)

    say(f"Study {design.name}, in {study.folder}")
    found, stem = STUDIES[design.name](study), study.folder / design.name
    write_csv(stem.with_suffix(".csv"), found.rows)
    write_csv(study.folder / "summary.csv", found.summary)
    for suffix in (".png", ".pdf"):
        found.figure.savefig(stem.with_suffix(suffix), dpi=110)
    if not job.in_sweep:
        print_table(found.summary)
        print(f"Table and figure: {stem}.csv, .png and .pdf")
    return {"study": design.name, "folder": str(study.folder)}
