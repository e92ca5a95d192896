# @package _global_
# What weighing nodes does to accuracy and battery life under a tight deadline.
defaults:
  - override /channel: dual_slope
  - _self_
study:
  name: fairness
  schemes: [optimal]
  cases:
    unweighted: {}
    by_age: {scheduler.age_weight: 1}
    by_charge: {scheduler.battery_weight: 1}
    by_both: {scheduler.age_weight: 1, scheduler.battery_weight: 1}
  draws: ${sized:3,1}
rounds: ${sized:20,1}
network: {nodes: "${sized:20,4}"}
radio: {max_power_dbm: 12}
uplink: {payload_bits: 20000}
round_deadline_s: 1  # slow, cheap computation, so that it is the radio that drains a battery
battery: {capacity_j: 1e-4}
