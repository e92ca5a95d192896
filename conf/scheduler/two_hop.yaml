name: two_hop
