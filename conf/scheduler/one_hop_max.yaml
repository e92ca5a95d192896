name: one_hop
power: max
