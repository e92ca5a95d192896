# @package _global_
# Assumed, plausible values for a battery-powered floor. Replace them with your own.
defaults:
  - override /radio: generic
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
cpu: {flops_per_cycle: 8, static_w: 0.1, min_hz: 2e8}
battery: {capacity_j: 1000}
stragglers: {mean_delay_ms: 30, guard_ms: 100, late: defer}
