# @package _global_
# Communication against computation.
defaults:
  - override /channel: inf_los
  - _self_
study:
  name: energy_split
  schemes: [paper, optimal, one_hop]
  keys: [network.nodes]
  values: ${sized:[10,25,50,100,150,200],[10,25]}
  draws: ${sized:100,6}
uplink: {payload_bits: 10000}
channel: {shadowing_db: 7}
scheduler: {power: exact}
