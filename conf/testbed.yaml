defaults: [run, _self_]

network:
  nodes: 6  # each one is several processes
hydra:
  run:
    dir: outputs/testbed/${now:%Y-%m-%d_%H-%M-%S-%f}
