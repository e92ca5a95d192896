# @package _global_
# How often a round's uplink overflows its deadline when every node must transmit.
study:
  name: outage
  schemes: [paper, fixed_threshold, two_hop, one_hop, random_relays, optimal]
  keys: [radio.max_power_dbm]
  values: [-17, -12, -7, -2, 3, 13, 23, 28]
  draws: ${sized:3100000,2000}
  matrices: ${sized:3000,20}
uplink: {payload_bits: 1000}
