# @package _global_
# Nordic's nRF52840 on IEEE 802.15.4, at 3 V with its DC/DC converter. The datasheet is its
# "Product Specification" v1.11, as others quote it. Assumed: TSCH, with one link in each slot.
channel: {carrier_ghz: 2.44}  # datasheet: 2.4 GHz only
uplink: {deadline_ms: auto}
round_deadline_s: auto
radio:
  bandwidth_hz: 2e6   # the standard's
  noise_figure_db: 7  # assumed; with sensitivities, it matters only to the pilots
  min_power_dbm: -20  # datasheet
  max_power_dbm: 8    # datasheet
  # Datasheet: 2.7, 3.3, 4.8, 9.6 and 14.8 mA at -20, -8, 0, 4 and 8 dBm, and 1.6 mA for the
  # clocks. This line is within 15% of each.
  efficiency: 0.165
  transmit_circuit_w: 0.0134
  receive_circuit_w: 0.0186  # datasheet: 4.6 mA in Bluetooth mode, and the clocks
  sleep_w: 9.5e-6            # datasheet: 3.16 µA
  frame: {payload_bytes: 90, header_bytes: 43, ack_us: 1000, slot_us: 10000}  # assumed
  rates:
    # Datasheet. The standard's 1% errors on short frames are assumed to be 5% on full ones.
    - {mbps: 0.25, sensitivity_dbm: -100, delivery: 0.95}
    - {mbps: 0.25, sensitivity_dbm: -97, delivery: 0.99}  # assumed
