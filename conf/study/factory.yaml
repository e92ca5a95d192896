# @package _global_
# Joules to a target accuracy with real radios and true payloads.
defaults:
  - /experiment: factory
  - _self_
study:
  name: factory
  schemes: ${sized:[one_hop,paper,optimal],[optimal]}
  keys: [compression.method]
  values: ${sized:[none,int4],[int4]}
  draws: ${sized:3,1}
network: {nodes: "${sized:20,4}"}
rounds: ${sized:40,2}
target_accuracy: ${sized:0.65,0.15}
