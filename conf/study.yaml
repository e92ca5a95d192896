defaults: [run, _self_]

quick: false
study:
  name: ???
  schemes: []  # options of the scheduler group
  keys: []     # settings that the study varies, all at once
  values: []   # what it sets them to
  draws: 1     # floors, or training runs; draw d has the seed `seed` + d
  cases: {}    # named sets of overrides
  matrices: 0  # outage only: how many draws may cost a whole gain matrix

report:
  compare: false
hydra:
  run:
    dir: .  # a study's folder follows from its settings, so that it is found again
