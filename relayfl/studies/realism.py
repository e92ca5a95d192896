"""Go from the paper's world to `+experiment=factory`, one real effect at a time."""

from collections.abc import Iterator

from common.errors import InputError
from relayfl.config.compose import compose_settings
from relayfl.studies.figures import band, finish, look, panels
from relayfl.studies.statistics import groups, mean, median
from relayfl.studies.study import Case, Study, StudyResult
from relayfl.studies.work import plan_draws, with_total

# Each step takes the factory's values of the keys that begin so, and keeps the earlier steps'.
STEPS = {
    "the paper's world": (),
    "true size, auto deadlines": ("uplink.payload", "compression.", "uplink.dead", "round_dead"),
    "the radio": ("radio.", "channel.carrier"),
    "correlated shadowing": ("channel.shadowing",),
    "wideband fading": ("channel.delay",),
    "aged estimates": ("csi.", "channel.correlation", "uplink.fade", "uplink.packet_loss"),
    "the downlink": ("downlink.",),
    "relays' overhead": ("uplink.relay",),
    "the processor": ("cpu.", "stragglers.", "battery."),
}
_ENERGY_COLUMNS = "total_j", "energy_j", "compute_energy_j", "idle_energy_j", "overhead_energy_j"


def cases(study: Study) -> Iterator[Case]:
    """Yield a case for each radio and step. A key that the user set keeps its value."""
    for radio in study.design.values:
        factory = compose_settings(["+experiment=factory", f"radio={radio}"])
        prefixes: tuple[str, ...] = ()
        for step, more in STEPS.items():
            prefixes += more
            for case in study.cases():
                labels = {"radio": radio, "step": step} | case.labels
                yield Case(labels, case.settings).with_preset(factory, prefixes)


def realism(study: Study) -> StudyResult:
    """Plot what the second scheme saves over the first, as each real effect is added."""
    if len(study.design.schemes) != 2 or study.design.keys or not study.design.values:
        raise InputError("the realism study takes two study.schemes, and radios as study.values")
    rows = plan_draws(study, cases(study))
    first, second = study.design.schemes
    summary = []
    for line, own in groups(with_total(rows), "radio", "step"):
        draws = [key for key in ("case", "seed") if key in own]
        wide = own.pivot(index=draws, columns="scheme")
        both = wide[(wide["participants"] > 0).all(axis="columns")]
        for name, energy in (("uplink", "energy_j"), ("total", "total_j")):
            each_j = both[energy] / both["participants"]  # the two may plan different numbers
            line |= median(each_j[first] / each_j[second]).columns(f"{name}_saving")
        for scheme in (first, second):
            line |= mean(wide["participants", scheme]).columns(f"{scheme}_served")
        for part in _ENERGY_COLUMNS:
            line[f"{second}_{part}"] = median(wide[part, second]).value
        summary.append(line)

    figure, axes = panels(3, f"What relays save ({first} over {second}), as real effects are added")
    figure.set_figheight(5.8)
    for index, (radio, lines) in enumerate(groups(summary, "radio")):
        band(axes[0], lines, "step", "uplink_saving", radio["radio"], **look(index))
        band(axes[1], lines, "step", "total_saving", "", **look(index))
        band(axes[2], lines, "step", f"{second}_served", "", **look(index))
        axes[2].plot(list(STEPS), list(lines[f"{first}_served"]), "--", color=look(index)["color"])
    labels = (
        "uplink energy a machine (×)",
        "all energy a machine (×)",
        f"machines planned (dashed: {first})",
    )
    for each, label, scale in zip(axes, labels, ("log", "linear", "linear"), strict=True):
        each.set_xticks(range(len(STEPS)), list(STEPS), rotation=40, ha="right", size=8)
        finish(each, "", label, yscale=scale)
    axes[0].legend(fontsize=8, frameon=False)
    return StudyResult(rows, summary, figure)
