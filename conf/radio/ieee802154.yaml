# @package _global_
# A cautious bound, and no chip: a simulator's receiver and currents. radio=nrf52840 is a chip.
# IEEE 802.15.4 TSCH at 2.4 GHz, with one link in each slot (assumed).
channel: {carrier_ghz: 2.44}
uplink: {deadline_ms: auto}
round_deadline_s: auto
radio:
  bandwidth_hz: 2e6
  noise_figure_db: 7  # assumed; with sensitivities, it matters only to the pilots
  min_power_dbm: -17  # assumed
  max_power_dbm: 3    # assumed
  # These give the 6TiSCH simulator's charges for a slot, 54.5 µC to send and 32.6 µC to receive,
  # at an assumed 0 dBm, 3 V, efficiency and acknowledgement time.
  efficiency: 0.1
  transmit_circuit_w: 0.02495
  receive_circuit_w: 0.01477
  sleep_w: 3e-6  # assumed
  # That simulator's payload and slot. The header fills the largest frame, of 133 bytes.
  frame: {payload_bytes: 90, header_bytes: 43, ack_us: 1000, slot_us: 10000}
  # One rate, with that simulator's delivery ratios. Below a half there is no link (assumed).
  rates:
    - {mbps: 0.25, sensitivity_dbm: -93, delivery: 0.636}
    - {mbps: 0.25, sensitivity_dbm: -90, delivery: 0.86}
    - {mbps: 0.25, sensitivity_dbm: -88, delivery: 0.932}
    - {mbps: 0.25, sensitivity_dbm: -85, delivery: 0.961}
    - {mbps: 0.25, sensitivity_dbm: -82, delivery: 0.984}
    - {mbps: 0.25, sensitivity_dbm: -79, delivery: 1}
