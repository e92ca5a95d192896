defaults: [run, _self_]

rounds: 1
hydra:
  run:
    dir: .  # a plan writes nothing unless asked to
