"""Kill or freeze a random process at a random moment, many times, and check what follows.

make test-faults [FAULTS=30] [SEED=0] [ARGS="-k testbed"]

The seed fixes the faults; where the processes are by then is up to the machine. Linux only.
"""

import itertools
import os
import random
import time
from collections import Counter
from contextlib import suppress
from pathlib import Path
from signal import SIGCONT, SIGINT, SIGKILL, SIGSTOP

import psutil
import pytest
from faults import Commands, Federation, Plant, family_of, is_alive
from harness import model_distance, statuses
from helpers import close
from recordings import LIGHT, MACHINES, TASKS, assert_no_mark, contents, rows_of

from common.wireless.floor import ES
from relayfl.launch.processes import wait_until
from relayfl.launch.scratch import scratch_folder
from server.records.folder import RunFolder
from server.round.planning import plan_round

# All that a run can carry from round to round.
STATEFUL = "compression.method=topk", "server.optimizer=adam", "battery.capacity_j=1"
STATEFUL += ("compression.downlink=int8",)
START_S, CHILD_S, REPLY_S = 90, 10, 25
TIMEOUTS = f"runtime.start_timeout_s={START_S}", f"runtime.child_timeout_s={CHILD_S}"
ROUND_SLACK_S = 3  # planning, evaluation and the record
RETURN_S = REPLY_S + 60 + START_S  # Flower admits a crashed node again after a minute
REPLAYED = "were sent again"
VERBS = {SIGKILL: "killed", SIGSTOP: "frozen"}
NODES, ROUNDS = 5, 16
TARGETS = {"child": "send", "relay": "receive", "SuperNode": "reply", "SuperLink": "checkpoint"}


def deck(rng, count, *choices):
    """Every combination in a random order, and again, so that a short campaign misses none."""
    cards = list(itertools.product(*choices))
    dealt = itertools.chain.from_iterable(rng.sample(cards, len(cards)) for _ in itertools.count())
    return list(itertools.islice(dealt, count))


def strike(rng, pid, how):
    """Signal one of this process and its descendants; returns the victim's id and its name."""
    while family := family_of(pid):
        with suppress(psutil.NoSuchProcess):
            victim = rng.choice(family)
            name = name_of(victim)
            victim.send_signal(how)
            return victim.pid, name
    raise AssertionError("the command had ended before its fault")


def name_of(process):
    words = process.cmdline() or [process.name()]
    if Path(words[0]).name.startswith("python"):
        words = [word for word in words[1:] if not word.startswith("-")]
        if words[0] == "relayfl.launch.internals":
            words = words[1:]
    is_fork = process.parent().cmdline() == process.cmdline()
    return "a fork of " * is_fork + Path(words[0]).name


def thaw(pid, after_s, meanwhile=lambda: None):
    wait_until(meanwhile, after_s, 0.5)
    with suppress(ProcessLookupError):
        os.kill(pid, SIGCONT)


def tables(folder):
    found = {name: folder.rows(name) for name in ("rounds", "links", "nodes", "events")}
    return repr(found | {"rounds": [row | {"wall_s": None} for row in found["rounds"]]})


def in_simulation(home, temp, small, faults, seed):
    reply_s = 10
    words = *small, *STATEFUL, *TIMEOUTS, f"runtime.reply_timeout_s={reply_s}", f"rounds={ROUNDS}"
    moments = "start-up", "a round", "a round", "checkpoint"
    with Commands(home, temp) as commands:
        assert commands.start("unbroken", "run", *words, "out=unbroken").wait(600) == 0
        unbroken = RunFolder(home / "unbroken")
        for number, (how, moment) in enumerate(deck(random.Random(seed), faults, VERBS, moments)):
            rng, folder = random.Random(f"{seed} {number}"), RunFolder(home / f"run{number}")
            if moment == "checkpoint":  # a round's record is six writes
                commands.tripwire.arm(moment, how, skip=2 + rng.randrange(6 * (ROUNDS - 2)))
            run = commands.start(folder.path.name, "run", *words, f"out={folder.path}")
            victim, name, family = break_simulation(commands, run, folder, rng, how, moment)
            if how == SIGSTOP:
                thaw(victim, rng.uniform(1, 1.5 * reply_s))
            broke = run.wait(2 * START_S) != 0
            assert wait_until(lambda: not any(map(is_alive, family)), 30), "processes were left"  # noqa: B023
            was_finished = folder.is_finished()
            assert commands.start(folder.path.name, "resume", folder.path).wait(600) == 0
            assert "Traceback" not in commands.log(folder.path.name)
            assert tables(folder) == tables(unbroken) and model_distance(folder, unbroken) == 0
            assert was_finished or not list(temp.glob("rfl-*")), "a scratch folder was left"
            outcome = "resumed" if broke and not was_finished else "finished by itself"
            yield f"{VERBS[how]} in {moment}: {outcome}", name


def break_simulation(commands, run, folder, rng, how, moment):
    assert wait_until((folder.path / "flower.log").exists, START_S)
    if moment == "checkpoint":
        assert wait_until(commands.tripwire.victim, 2 * START_S, 0.02), "nothing tripped"
        return commands.tripwire.victim(), "the ES", family_of(run.pid)
    after = rng.randrange(1, ROUNDS - 4) if moment == "a round" else 0
    assert wait_until(lambda: folder.last_round() >= after, 2 * START_S, 0.02)
    time.sleep(rng.uniform(0, 0.3) if after else rng.uniform(0.2, 5))
    family = family_of(run.pid)
    return *strike(rng, run.pid, how), family


def on_a_testbed(home, temp, small, faults, seed):
    words = *small, *STATEFUL, *TIMEOUTS, f"runtime.reply_timeout_s={REPLY_S}"
    words += f"network.nodes={NODES}", "rounds=100000", "scheduler=two_hop", "out=run"
    with Plant(home, temp, NODES) as plant:
        yield from break_again_and_again(plant, words, TARGETS, faults, seed)


def with_data_on_nodes(home, temp, small, faults, seed):
    """The same, with each file seen by its node alone. A node also dies while it scores."""
    words = *LIGHT, *TASKS["classification"], *STATEFUL, *TIMEOUTS, "data.on_nodes=true"
    words += f"runtime.reply_timeout_s={REPLY_S}", f"network.nodes={NODES}", "rounds=100000"
    words += "scheduler=two_hop", "model.hidden=256", "out=run"  # so that an update trips a wire
    rows = {f"S{node}": rows_of(MACHINES[node % 3], 150 + node) for node in range(NODES)}
    with Federation(home, temp, rows) as plant:
        yield from break_again_and_again(plant, words, TARGETS | {"scorer": "score"}, faults, seed)
    assert_no_mark(*contents(home / "run"), *(path.read_bytes() for path in home.glob("*.log")))


def break_again_and_again(plant, words, targets, faults, seed):
    folder = RunFolder(plant.home / "run")
    plant.start_job("testbed", *words)
    checked, _ = await_full_round(plant, folder, 0, may_resume=False)
    check_rounds(folder, 0, None)
    cards = deck(random.Random(seed), faults, targets, VERBS, (True, False))
    for number, (target, how, is_wired) in enumerate(cards):
        rng, moment = random.Random(f"{seed} {number}"), is_wired and targets[target]
        time.sleep(rng.uniform(0, 4))
        role, victim, name = break_testbed(plant, folder, rng, target, how, moment)
        struck_s = time.monotonic()
        frozen_s = rng.uniform(2, 1.5 * REPLY_S) if how == SIGSTOP else 0
        if frozen_s:
            thaw(victim, frozen_s, plant.supervise)
            struck_s = time.monotonic()
        # The next two rounds may have begun before the fault.
        after = folder.last_round() + 2
        may_resume = role == "superlink" and how == SIGKILL  # a frozen ES replays its round
        last, resumes = await_full_round(plant, folder, after, may_resume)
        lost = check_rounds(folder, checked, role, frozen_s if role == "superlink" else 0)
        checked, outcome = last, "resumed" if resumes else lost
        when = f"in mid-{moment}" if moment else "at random"
        back = f"all in after {time.monotonic() - struck_s:.0f} s"
        yield f"{target} {VERBS[how]}: {outcome}", f"{name} of {role}, {when}; {back}"
    plant.running["job"].send_signal(SIGINT)
    assert plant.running["job"].wait(60) == 130 and "Traceback" not in plant.log("job")
    check_ledger(folder)
    rounds = folder.rows("rounds")
    print(f"{len(rounds)} rounds, the longest {max(row['wall_s'] for row in rounds):.1f} s")


def break_testbed(plant, folder, rng, target, how, moment):
    """Returns the victim's role, process id and name."""
    if moment:
        families = {role: family_of(plant.running[role].pid) for role in plant.roles}
        names = {}
        for role, process in ((r, p) for r, family in families.items() for p in family):
            with suppress(psutil.NoSuchProcess):
                names[process.pid] = role, process.pid, name_of(process)
        plant.tripwire.arm(moment, how, skip=rng.randrange(6) if moment == "checkpoint" else 0)
        assert wait_until(plant.tripwire.victim, RETURN_S), "nothing tripped"
        return names[plant.tripwire.victim()]
    if target in ("SuperLink", "SuperNode"):
        role = "superlink" if target == "SuperLink" else f"S{rng.randrange(NODES)}"
        root = family_of(plant.running[role].pid)[target == "SuperNode"]  # below a node's device
        return role, *strike(rng, root.pid, how)
    scenario = folder.scenario()

    def suited():
        parents = plan_round(scenario, folder.last_round() + 1).plan.parent.tolist()
        hops = [(child, relay) for child, relay in enumerate(parents) if relay > ES]
        return [relay if target == "relay" else child for child, relay in hops]

    nodes = []
    assert wait_until(lambda: nodes.extend(suited()) or nodes, RETURN_S, 1)
    role = f"S{rng.choice(nodes)}"
    plant.running[role].send_signal(how)
    return role, plant.running[role].pid, "the device"


def await_full_round(plant, folder, after, may_resume):
    """The first sight of a later round that has every node, and how many resumes it took."""
    deadline_s, resumes = time.monotonic() + RETURN_S, 0
    while time.monotonic() < deadline_s:
        plant.supervise()
        if plant.running["job"].poll() is not None:
            assert may_resume and not resumes, "the run ended"
            time.sleep(2)  # the SuperLink's command ends a moment after its job
            plant.start_job("resume", "run")
            resumes += 1
        if folder.last_round() > after:
            last = folder.rows("rounds")[-1]
            if last["participants"] == last.get("scored_machines", NODES) == NODES:
                return last["round"], resumes
        time.sleep(0.5)
    raise AssertionError(f"the victim was not back after {RETURN_S} s")


def check_rounds(folder, after, victim, es_frozen_s=0):
    """Only the victim and its children may lose a round; says which of them did.

    No deadline can hold while the ES itself is frozen, so that time is not counted. Nor is that
    of an exchange which the ES then spoiled, or of its wait for the nodes before the replay.
    """
    parents = {(row["round"], row["node"]): row["parent"] for row in folder.rows("links")}
    losers, on_nodes = set(), folder.settings.data.on_nodes
    for row in folder.rows("nodes"):
        if row["round"] > after and row["status"] not in ("aggregated", "not_scheduled"):
            assert victim in (row["node"], parents.get((row["round"], row["node"]))), row
            losers.add(row["node"])
    drawn = folder.rows("nodes") if on_nodes else []  # first, since the run goes on
    scored = {(row["round"], row["node"]) for row in folder.rows("scores")} if on_nodes else set()
    for row in drawn:
        if row["round"] > after and (row["round"], row["node"]) not in scored:
            assert row["node"] == victim, row
            losers.add(victim)
    # Scoring is a second exchange, and the victim may hold up only one of the two.
    longest_s = REPLY_S + ROUND_SLACK_S + (CHILD_S if on_nodes else 0)
    rounds = folder.rows("rounds")[after:]  # first, since the run goes on
    replays = Counter(row["round"] for row in folder.rows("events") if REPLAYED in row["message"])
    for row in rounds:
        assert victim == "superlink" or not replays[row["round"]], row
        spoiled_s = replays[row["round"]] * (longest_s + REPLY_S)
        assert row["wall_s"] - es_frozen_s - spoiled_s < longest_s, row
    if any(replays[row["round"]] for row in rounds):
        return "replayed"
    return "its group lost" if losers - {victim} else "it alone lost" if losers else "nobody lost"


def check_ledger(folder):
    rounds, spent_j = folder.rows("rounds"), Counter()
    assert [row["round"] for row in rounds] == list(range(1, len(rounds) + 1))
    for row in folder.rows("nodes"):
        spent_j[row["node"]] += sum(value for key, value in row.items() if key.endswith("_j"))
    close(folder.roll_back().ledger.spent_j, [spent_j[f"S{node}"] for node in range(NODES)])
    columns = "transmit_energy_j", "compute_energy_j", "overhead_energy_j"
    close(sum(row[column] for row in rounds for column in columns), spent_j.total())


@pytest.mark.parametrize("campaign", [in_simulation, on_a_testbed, with_data_on_nodes])
def test_campaign(campaign, small, tmp_path):
    faults, seed, counts = int(os.environ["FAULTS"]), int(os.environ["SEED"]), Counter()
    print(f"\nThe logs are in {tmp_path}")
    with scratch_folder() as temp:
        for kind, detail in campaign(tmp_path, Path(temp), small, faults, seed):
            counts[kind] += 1
            print(f"{counts.total():3} {kind} ({detail})", flush=True)
    print(*(f"{count:3} × {kind}" for kind, count in sorted(counts.items())), sep="\n")
    assert counts.total() == faults


def test_a_chain_on_the_testbed_loses_only_the_subtree_of_its_middle_relay(
    small, fixed_tree, play, tmp_path
):
    options = *fixed_tree([ES, 0, 1]), "network.nodes=3"
    with scratch_folder() as temp, Plant(tmp_path, temp, nodes=3) as plant:
        plant.tripwire.arm("receive", SIGKILL, skip=1)  # in round 2, the middle one receives first
        timeouts = "runtime.child_timeout_s=5", "runtime.reply_timeout_s=12"
        job = plant.start_job("testbed", *small, *options, *timeouts, "out=run")
        assert job.wait(400) == 0, plant.log("job")
    folder = RunFolder(tmp_path / "run")
    assert folder.rows("rounds")[0]["loss"] == play(*options).rows("rounds")[0]["loss"]
    assert list(statuses(folder, 1).values()) == ["aggregated"] * 3
    assert list(statuses(folder, 2).values()) == ["aggregated", "failed", "undelivered"]
