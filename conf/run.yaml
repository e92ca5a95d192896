# `settings` holds the defaults of common/settings/.
defaults:
  - settings
  - channel: inf_dl
  - radio: shannon
  - cpu: paper
  - scheduler: paper
  - _self_
  - override hydra/job_logging: none
  - override hydra/hydra_logging: none

hydra:
  output_subdir: null  # a run folder has its own config.yaml
  run:
    dir: outputs/${now:%Y-%m-%d}/${now:%H-%M-%S-%f}
  sweep:
    dir: multirun/${now:%Y-%m-%d}/${now:%H-%M-%S-%f}
  callbacks:
    table:
      _target_: relayfl.cli.sweep.SweepTable
  help:
    app_name: relayfl
    header: Override any key below as key=value, and sweep with -m key=a,b.
    footer: docs/configuration.md explains every key.
