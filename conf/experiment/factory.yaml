# @package _global_
# A battery-powered floor. The board is measured, and the rest assumed: replace it with your own.
defaults:
  - override /radio: generic
  - override /cpu: pi4
network: {nodes: 20}
round_deadline_s: auto
uplink:
  payload_bits: model
  deadline_ms: auto
  packet_loss: true
  fade_margin_db: 3
  relay_overhead: true
compression: {method: int4}
channel: {correlation: 0.99, shadowing_correlation_m: 10, delay_spread_ns: 55}
csi: {pilots: 10, pilot_energy: true, age_rounds: 1}
downlink: {rate_bps_hz: 2}
battery: {capacity_j: 360e3}  # 100 Wh, a large power bank
stragglers: {mean_delay_ms: 30, guard_ms: 100, late: defer}
