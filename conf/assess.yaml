# The command puts +experiment=factory before the user's overrides.
defaults:
  - run
  - _self_
  - override scheduler: optimal

rounds: 1
assess:
  draws: 40
  rounds_per_day: 24
