# @package _global_
# The paper's convergence bounds beside the measured gap, on ridge regression.
defaults:
  - override /channel: dual_slope
  - _self_
study:
  name: bound
  schemes: [paper, one_hop, optimal]
  draws: ${sized:10,2}
rounds: ${sized:300,5}
radio: {max_power_dbm: 12}
uplink: {payload_bits: 20000}
scheduler: {power: exact}
