# @package _global_
# Assumed, plausible values for a battery-powered floor. Replace them with your own.
network: {nodes: 20}
round_deadline_s: 2
uplink: {payload_bits: model, deadline_ms: 400, packet_loss: true, fade_margin_db: 3}
compression: {method: int4}
channel: {correlation: 0.99}
csi: {pilots: 10, pilot_energy: true, age_rounds: 1}
radio:
  efficiency: 0.4
  transmit_circuit_w: 0.1
  receive_circuit_w: 0.1
  noise_figure_db: 7
  max_rate_bps_hz: 7.4
downlink: {rate_bps_hz: 2}
battery: {capacity_j: 1000}
stragglers: {mean_delay_ms: 30, guard_ms: 100, late: defer}
