"""The search's rules, on made-up runs whose energies are known."""

import itertools
import math
from dataclasses import dataclass, field, replace
from types import SimpleNamespace

import pytest
from composing import compose_settings
from helpers import close

from common.errors import InputError
from common.learning.task import ACCURACY
from common.settings import changed
from relayfl.tune.journal import Attempt, Journal
from relayfl.tune.proposals import next_point
from relayfl.tune.recipe import changes_in
from relayfl.tune.search import RecipeSearch
from relayfl.tune.space import Space, search_space
from relayfl.tune.verdict import Side, Verdict

START = compose_settings(["+experiment=factory", "target_accuracy=0.75", "rounds=150"])
BATCHES = Space(START, {"train.batch_size": [4, 8, 16, 64]})


@dataclass
class World:
    """Stands in for the runner and the clock. `cost` gives a run's energy to the target."""

    cost: object
    elapsed_s: float = 0
    played: list = field(default_factory=list)
    stop_after: float = math.inf
    scoring_s: float = 0

    def play(self, changes, seed, limits, keep_in=None, validates=False):
        if len(self.played) >= self.stop_after:
            raise KeyboardInterrupt
        settings = changed(START, changes | {"seed": seed})
        settings = SimpleNamespace(**vars(settings), validates=validates)
        self.played.append((settings, limits))
        self.elapsed_s += 5
        if (energy_j := self.cost(settings)) <= min(limits.energy_j, 1e4):
            return Attempt(seed, "target", energy_j, 10, 0.75, 5)
        spent_j = min(limits.energy_j, 1e4)
        score = max(1 - 0.25 * (energy_j / spent_j) ** (1 / 3), 0.1)
        return Attempt(seed, "energy" if spent_j < 1e4 else "rounds", spent_j, 10, score, 5)

    def tell(self, news=""):
        pass

    show = tell


def searched(world, folder, space=BATCHES, budget_s=900):
    journal = Journal.read(folder) if (folder / "journal.json").exists() else Journal({})
    world.elapsed_s = journal.elapsed_s
    RecipeSearch(space, ACCURACY, budget_s, folder, journal, world, world).run()
    return Verdict(Journal.read(folder), START, ACCURACY)


def by_batch(**costs):
    def cost(settings):
        own = costs.get(f"of{settings.train.batch_size}", 1000)
        return own(settings) if callable(own) else own

    return World(cost)


def test_it_chooses_on_validation_and_reports_only_fresh_seeds_on_the_test_set(tmp_path):
    world = by_batch(of8=lambda s: 50 if s.validates else 100 + s.seed, of16=300)
    verdict = searched(world, tmp_path)
    assert verdict.recipe == {"train.batch_size": 8}
    seeds = {kind: {s.seed for s, _ in world.played if s.validates == kind} for kind in (0, 1)}
    assert len(seeds[False]) == 5 and not seeds[False] & seeds[True]
    close(verdict.chosen.energy_j, 100 + sum(seeds[False]) / 5)
    assert "106 J, 9.4× less" in verdict.headline()
    assert verdict.what_mattered() == [
        {"Change": "train.batch_size=8", "Without it": "over 2× the energy"}
    ]


def test_no_trial_spends_more_than_the_best_so_far(tmp_path):
    trials = searched(by_batch(of16=100, of8=110, of4=90, of64=5000), tmp_path).journal.trials
    best_j = 3000
    for trial in trials:
        spent_j = sum(attempt.energy_j for attempt in trial.attempts)
        assert spent_j <= best_j
        best_j = spent_j if trial.is_best else best_j
    assert best_j == 270 and len(trials) == 4


def test_the_trials_keep_their_share_when_the_check_is_slow(tmp_path):
    world = by_batch(of16=100, of8=90, of4=80, of64=70)
    world.scoring_s = 100
    assert len(searched(world, tmp_path, budget_s=120).journal.trials) == 2


@pytest.mark.long
def test_a_slow_check_takes_fewer_seeds_and_keeps_to_the_time(tmp_path):
    class Slow(World):
        def play(self, changes, seed, limits, keep_in=None, validates=False):
            attempt = super().play(changes, seed, limits, keep_in)
            wall_s = 5 if keep_in is None else 80 if changes else 200
            self.elapsed_s += wall_s - 5
            return replace(attempt, wall_s=wall_s)

    world = Slow(lambda s: 100 if s.train.steps else 1000, scoring_s=8)
    verdict = searched(world, tmp_path, search_space(START, [], {}))
    assert world.elapsed_s <= 900 and verdict.is_better and len(verdict.tuned.runs) == 2


def test_added_keys_are_lowered_in_the_first_trials():
    space = search_space(START, [], {"model": {"conv1": [4, 8, 16], "hidden": [32, 64]}})
    recipes = [space.recipe(point) for point in space.leads()][:3]
    widths = [(each.get("model.conv1"), each.get("model.hidden")) for each in recipes]
    assert widths == [(None, None), (8, 32), (4, 32)]


def test_a_reliable_recipe_beats_a_lucky_one(tmp_path):
    lucky = by_batch(of16=lambda s: math.inf if s.seed == 2 else 10, of8=400)
    assert searched(lucky, tmp_path).recipe == {"train.batch_size": 8}


def test_a_trial_must_have_rounds_to_spare(tmp_path):
    searched(world := by_batch(of8=100), tmp_path)
    rounds = {(s.validates, s.seed < 3, s.rounds) for s, _ in world.played[1:]}
    assert rounds == {(True, True, 100), (True, False, 150), (False, False, 150)}


@pytest.mark.parametrize(
    ("cost", "words", "has_energy"),
    [
        (lambda s: math.inf, "Nothing reached accuracy 0.75 reliably", False),
        (
            lambda s: 900 if s.train.batch_size == 32 else 2000,
            "Nothing beat your settings in",
            True,
        ),
        (lambda s: 10 if s.validates else 900 / s.train.batch_size, "not hold up", True),
        (
            lambda s: s.train.batch_size if s.validates else math.inf,
            "on the test set",
            False,
        ),
    ],
)
def test_it_says_when_it_has_found_nothing(cost, words, has_energy, tmp_path):
    verdict = searched(World(cost), tmp_path)
    assert words in verdict.headline() and not verdict.recipe and not verdict.is_better
    assert (verdict.chosen.energy_j is not None) == has_energy


def test_a_miss_on_a_fresh_seed_is_told_and_paid_for(tmp_path):
    world = by_batch(of8=lambda s: math.inf if s.seed == 5 else 100, of32=9000)
    verdict = searched(world, tmp_path)
    close(verdict.chosen.energy_j, (4 * 100 + 1e4) / 4)
    assert "missed the target on 1 of 5" in verdict.headline()


def test_running_out_of_time_never_makes_the_gain_larger():
    runs = {"done": Attempt(4, "target", 100), "slow": Attempt(5, "clock", 90)}
    assert (Side(runs, is_baseline=True).energy_j, Side(runs).energy_j) == (100, 190)
    assert "more for the misses" in Side(runs).told()
    assert "more for the misses" not in Side(runs, is_baseline=True).told()


@pytest.mark.long
def test_it_goes_on_after_a_stop_as_it_would_have_without(tmp_path):
    (tmp_path / "whole").mkdir()
    costs = {"of16": 100, "of8": 90, "of4": 95}
    whole = searched(by_batch(**costs), tmp_path / "whole")
    for _ in range(20):
        world = by_batch(**costs)
        world.stop_after = 4
        try:
            resumed = searched(world, tmp_path)
        except KeyboardInterrupt:
            continue
    assert not world.played
    assert (resumed.journal.trials, resumed.tuned) == (whole.journal.trials, whole.tuned)


def test_it_keeps_to_its_time_and_learns_from_its_trials(tmp_path):
    def cost(settings):
        steps = settings.train.steps or 1000
        off = math.log(steps / 16) ** 2 + math.log(settings.train.learning_rate / 0.01) ** 2
        return 100 * (1 + off)

    whole = search_space(START, [], {}).values
    space = Space(START, {key: whole[key] for key in whole if key.startswith("train.")})
    verdict = searched(world := World(cost), tmp_path, space, 330)
    assert 300 < world.elapsed_s <= 330 and len(verdict.tuned.runs) == 5
    leads_j = [cost(changed(START, space.recipe(point))) for point in space.leads()]
    assert verdict.chosen.energy_j < 130 < 500 < min(leads_j)


def test_every_recipe_of_the_space_is_valid():
    space = search_space(START, [], {})
    choices = [{0, len(values) - 1, len(values) // 2} for values in space.values.values()]
    for places in itertools.islice(itertools.product(*choices), 0, None, 401):
        recipe = space.recipe(dict(zip(space.values, places, strict=True)))
        assert changed(START, recipe).train.steps
        assert sorted(key for change in changes_in(recipe) for key in change) == sorted(recipe)


@pytest.mark.parametrize(
    ("words", "left_out"),
    [
        ("train.batch_size=32", {"train.batch_size"}),
        ("train.epochs=2", {"train.steps"}),
        ("server.optimizer=average", {"server.optimizer", "server.learning_rate"}),
        ("network.candidates=5", {"network.candidates"}),
        ("downlink.rate_bps_hz=null", {"compression.downlink"}),
    ],
)
def test_keys_that_were_set_stay_fixed(words, left_out):
    start = compose_settings(["+experiment=factory", words])
    space = search_space(start, [words.partition("=")[0]], {})
    assert search_space(START, [], {}).values.keys() - space.values.keys() == left_out
    assert not left_out & space.recipe(next_point(space, [])).keys()


@pytest.mark.parametrize(
    ("added", "words"),
    [
        ({"model": {"hiden": [4]}}, "did you mean model.hidden"),
        ({"model": {"hidden": 4}}, "list the values"),
        ({"model": {"hidden": [4, 0]}}, "model.hidden=0"),
        ({"seed": [1, 2]}, "cannot vary"),
    ],
)
def test_bad_keys_to_search_are_refused(added, words):
    with pytest.raises(InputError, match=words):
        search_space(START, [], added)
