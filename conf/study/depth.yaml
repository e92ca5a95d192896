# @package _global_
# What deeper trees save and whom they reach, and what they cost in losses and rounding.
study:
  name: depth
  schemes: [optimal]
  keys: [scheduler.max_hops]
  values: ${sized:[1,2,3,4,6,null],[1,3]}
  draws: ${sized:30,2}
  cases:  # each takes the keys of a radio in conf/radio, if it is named after one
    shannon: {}
    wifi6: {}
network: {nodes: "${sized:20,6}", length_m: 200, width_m: 50}
# Estimates are a round old and the margin is thin, so that packets are lost.
uplink: {packet_loss: true, fade_margin_db: 0.5}
csi: {age_rounds: 1}
channel: {correlation: 0.99, shadowing_correlation_m: 10, delay_spread_ns: 55}
compression: {method: int4}
