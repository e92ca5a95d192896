# @package _global_
# Ideal, cooperative and one-hop FL under a deadline that shuts nodes out.
defaults:
  - override /channel: dual_slope
  - _self_
study:
  name: convergence
  schemes: ${sized:[paper,one_hop,ideal,optimal],[paper,ideal]}
rounds: ${sized:500,2}
network: {nodes: 200, candidates: "${sized:50,4}"}
radio: {max_power_dbm: 12}
uplink: {payload_bits: 20000}
scheduler: {power: exact}
