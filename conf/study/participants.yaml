# @package _global_
# How many of 100 nodes meet the deadline.
defaults:
  - override /channel: dual_slope
  - _self_
study:
  name: participants
  schemes: [paper, optimal]
  keys: [radio.max_power_dbm]
  values: [12, 15, 18, 21]
  draws: ${sized:300,6}
network: {nodes: 100}
uplink: {payload_bits: 10000}
scheduler: {power: exact}
