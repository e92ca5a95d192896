# @package _global_
# The paper's convergence bounds beside the measured gap, on ridge regression.
study:
  name: bound
  schemes: [paper, one_hop, optimal]
  draws: ${sized:10,2}
rounds: ${sized:300,5}
channel: {name: dual_slope}
radio: {max_power_dbm: 12}
uplink: {payload_bits: 20000}
scheduler: {power: exact}
