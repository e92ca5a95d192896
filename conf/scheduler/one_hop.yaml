name: one_hop
