# @package _global_
# A round's uplink energy against the deadline.
defaults:
  - override /channel: inf_los
  - _self_
study:
  name: energy_deadline
  schemes: [paper, optimal, no_aggregation, one_hop]
  keys: [uplink.deadline_ms]
  values: [2, 4, 6, 8, 10, 12, 14]
  draws: ${sized:200,6}
channel: {shadowing_db: 7}
scheduler: {power: exact}
