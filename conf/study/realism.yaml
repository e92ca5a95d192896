# @package _global_
# What is left of the relays' saving as the paper's world becomes a real one.
study:
  name: realism
  schemes: [one_hop, optimal]
  values: ${sized:[generic,nr,esp32c6,nrf52840,wifi6,ieee802154],[wifi6]}  # radios
  draws: ${sized:100,2}
network: {nodes: 20}
scheduler: {power: exact}
