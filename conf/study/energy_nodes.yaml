# @package _global_
# Uplink energy until the model reaches a target, against the number of nodes.
defaults:
  - override /channel: inf_los
  - _self_
study:
  name: energy_nodes
  schemes: [paper, optimal, no_aggregation, one_hop]
  keys: [network.nodes]
  values: ${sized:[10,50,100,200],[5]}
  draws: ${sized:30,6}
rounds: ${sized:60,3}
target_accuracy: ${sized:0.7,0.15}
channel: {shadowing_db: 7}
scheduler: {power: exact}
