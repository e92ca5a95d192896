# @package _global_
# A cautious bound, and no chip: the standard's worst receiver, with an old card's currents.
# radio=esp32c6 is a chip.
# Wi-Fi 6, 20 MHz, one stream, scheduled so that there is no contention (assumed).
channel: {carrier_ghz: 5.2}  # assumed
uplink: {deadline_ms: auto}
round_deadline_s: auto
radio:
  bandwidth_hz: 20e6
  noise_figure_db: 7  # assumed; with sensitivities, it matters only to the pilots
  min_power_dbm: 0    # assumed
  max_power_dbm: 20   # assumed
  # ns-3's energy model, of an older 802.11n card at 3 V: 380 mA sending at 0 dBm, 313 mA
  # receiving and 33 mA asleep.
  efficiency: 0.1
  transmit_circuit_w: 1.13
  receive_circuit_w: 0.939
  sleep_w: 0.099
  # The standard's times; ack_us includes the gap before it. The header is assumed.
  frame: {longest_us: 5484, preamble_us: 44, ack_us: 60, header_bytes: 40}
  # MCS 0 to 11, with the standard's least sensitivities for 10% frame errors. Real chips do better.
  rates:
    - {mbps: 8.6, sensitivity_dbm: -82, delivery: 0.9}
    - {mbps: 17.2, sensitivity_dbm: -79, delivery: 0.9}
    - {mbps: 25.8, sensitivity_dbm: -77, delivery: 0.9}
    - {mbps: 34.4, sensitivity_dbm: -74, delivery: 0.9}
    - {mbps: 51.6, sensitivity_dbm: -70, delivery: 0.9}
    - {mbps: 68.8, sensitivity_dbm: -66, delivery: 0.9}
    - {mbps: 77.4, sensitivity_dbm: -65, delivery: 0.9}
    - {mbps: 86.0, sensitivity_dbm: -64, delivery: 0.9}
    - {mbps: 103.2, sensitivity_dbm: -59, delivery: 0.9}
    - {mbps: 114.7, sensitivity_dbm: -57, delivery: 0.9}
    - {mbps: 129.0, sensitivity_dbm: -54, delivery: 0.9}
    - {mbps: 143.4, sensitivity_dbm: -52, delivery: 0.9}
