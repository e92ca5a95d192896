# @package _global_
# Where relays stop paying: real radios in halls of several sizes.
defaults:
  - /experiment: factory
  - _self_
study:
  name: break_even
  schemes: [one_hop, paper, optimal]
  keys: [network.length_m, network.width_m]
  values: [10, 20, 30, 50, 75, 100, 150]
  draws: ${sized:100,6}
scheduler: {power: exact}
