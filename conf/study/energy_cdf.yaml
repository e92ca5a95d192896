# @package _global_
# A round's uplink energy under every scheme.
defaults:
  - override /channel: inf_los
  - _self_
study:
  name: energy_cdf
  schemes: [paper, optimal, no_aggregation, one_hop, one_hop_max, ris_64, ris_128]
  draws: ${sized:500,6}
channel: {shadowing_db: 7}
scheduler: {power: exact}
