"""From the paper's world to `+experiment=factory`, one real effect at a time, for each radio."""

from collections.abc import Iterator
from dataclasses import replace

from common.errors import InputError
from common.settings import Settings, changed, flat
from relayfl.config.compose import compose_settings
from relayfl.studies.figures import band, finish, look, panels
from relayfl.studies.statistics import column, grouped, mean, median
from relayfl.studies.study import Case, Outcome, Study
from relayfl.studies.work import plan_draws, total_j

# Each step takes the factory's values of the keys that begin so, and keeps the earlier steps'.
STEPS = {
    "the paper's world": (),
    "true size, auto deadlines": (
        "uplink.payload",
        "compression.",
        "uplink.deadline",
        "round_dead",
    ),
    "the radio": ("radio.", "channel.carrier"),
    "correlated shadowing": ("channel.shadowing",),
    "wideband fading": ("channel.delay",),
    "aged estimates": ("csi.", "channel.correlation", "uplink.fade", "uplink.packet_loss"),
    "the downlink": ("downlink.",),
    "relays' overhead": ("uplink.relay",),
    "the processor": ("cpu.", "stragglers.", "battery."),
}


def cases(study: Study) -> Iterator[Case]:
    """A key that the user set keeps their value in every step."""
    defaults, users = flat(Settings()), flat(study.settings)
    for radio in study.design.values:
        factory = flat(compose_settings(["+experiment=factory", f"radio={radio}"]))
        prefixes: tuple[str, ...] = ()
        for step, more in STEPS.items():
            prefixes += more
            keys = [
                key for key in factory if key.startswith(prefixes) and users[key] == defaults[key]
            ]
            settings = changed(study.settings, {key: factory[key] for key in keys})
            for case in replace(study, settings=settings).cases():
                yield Case({"radio": radio, "step": step} | case.labels, case.settings)


def realism(study: Study) -> Outcome:
    if len(study.design.schemes) != 2 or study.design.keys or not study.design.values:
        raise InputError("the realism study takes two study.schemes, and radios as study.values")
    rows, (first, second) = plan_draws(study, cases=list(cases(study))), study.design.schemes
    summary = []
    for (radio, step), own in grouped(rows, "radio", "step").items():
        without, with_relays = grouped(own, "scheme").values()
        pairs = [
            p for p in zip(without, with_relays, strict=True) if all(column(p, "participants"))
        ]
        line = {"radio": radio, "step": step}
        for name, energy_j in (("uplink", lambda row: row["energy_j"]), ("total", total_j)):
            # For each machine served, as the two may serve different numbers.
            ratios = [
                energy_j(a) / a["participants"] / (energy_j(b) / b["participants"])
                for a, b in pairs
            ]
            line |= median(ratios).columns(f"{name}_saving")
        for scheme, group in ((first, without), (second, with_relays)):
            line |= mean(column(group, "participants")).columns(f"{scheme}_served")
        summary.append(line | {f"{second}_total_j": median(list(map(total_j, with_relays))).value})

    figure, axes = panels(3, f"What relays save ({first} over {second}), as real effects are added")
    figure.set_figheight(5.8)
    for index, ((radio,), lines) in enumerate(grouped(summary, "radio").items()):
        for each, name in zip(
            axes, ("uplink_saving", "total_saving", f"{second}_served"), strict=True
        ):
            band(each, lines, "step", name, radio * (each is axes[0]), **look(index))
        axes[2].plot(
            list(STEPS), column(lines, f"{first}_served"), "--", color=look(index)["color"]
        )
    labels = (
        "uplink energy a machine (×)",
        "all energy a machine (×)",
        f"machines served (dashed: {first})",
    )
    for each, label, scale in zip(axes, labels, ("log", "linear", "linear"), strict=True):
        each.set_xticks(range(len(STEPS)), list(STEPS), rotation=40, ha="right", size=8)
        finish(each, "", label, yscale=scale)
    axes[0].legend(fontsize=8, frameon=False)
    return Outcome(rows, summary, figure)
