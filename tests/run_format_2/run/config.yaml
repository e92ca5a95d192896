format_version: 2
run:
  id: e0cdf34e97baede9
  runtime: simulation
  relayfl: 0.1.0
  payload_bits: 736
  update_bits: 736
  task: classification
  initial_loss: 2.892984390258789
seed: 0
rounds: 4
target_accuracy: null
out: run
json: false
draw: null
round: 1
file_encoding: null
round_deadline_s: auto
network:
  nodes: 4
  candidates: 3
  layout: null
  length_m: 100.0
  width_m: 100.0
  selection: power_of_choice
  relays: null
channel:
  name: inf_dl
  carrier_ghz: 5.2
  shadowing_db: null
  rician_k_db: 7.0
  correlation: 0.99
  file: null
  server: ES
  tx_power_dbm: null
  min_pdr: 0.0
  shadowing_correlation_m: 10.0
  delay_spread_ns: 55.0
  hall: inf_dl
radio:
  max_power_dbm: 20.0
  bandwidth_hz: 20000000.0
  noise_dbm_per_hz: -174.0
  noise_figure_db: 7.0
  efficiency: 0.1
  transmit_circuit_w: 1.13
  receive_circuit_w: 0.939
  max_rate_bps_hz: null
  sleep_w: 0.099
  min_power_dbm: 0.0
  rates:
  - mbps: 8.6
    snr_db: null
    sensitivity_dbm: -82.0
    delivery: 0.9
  - mbps: 17.2
    snr_db: null
    sensitivity_dbm: -79.0
    delivery: 0.9
  - mbps: 25.8
    snr_db: null
    sensitivity_dbm: -77.0
    delivery: 0.9
  - mbps: 34.4
    snr_db: null
    sensitivity_dbm: -74.0
    delivery: 0.9
  - mbps: 51.6
    snr_db: null
    sensitivity_dbm: -70.0
    delivery: 0.9
  - mbps: 68.8
    snr_db: null
    sensitivity_dbm: -66.0
    delivery: 0.9
  - mbps: 77.4
    snr_db: null
    sensitivity_dbm: -65.0
    delivery: 0.9
  - mbps: 86.0
    snr_db: null
    sensitivity_dbm: -64.0
    delivery: 0.9
  - mbps: 103.2
    snr_db: null
    sensitivity_dbm: -59.0
    delivery: 0.9
  - mbps: 114.7
    snr_db: null
    sensitivity_dbm: -57.0
    delivery: 0.9
  - mbps: 129.0
    snr_db: null
    sensitivity_dbm: -54.0
    delivery: 0.9
  - mbps: 143.4
    snr_db: null
    sensitivity_dbm: -52.0
    delivery: 0.9
  frame:
    payload_bytes: null
    longest_us: 5484.0
    header_bytes: 40
    preamble_us: 44.0
    ack_us: 60.0
    slot_us: null
uplink:
  deadline_ms: auto
  payload_bits: model
  packet_loss: true
  fade_margin_db: 3.0
  relay_overhead: true
downlink:
  rate_bps_hz: 2.0
csi:
  pilots: 10
  pilot_power_dbm: null
  pilot_energy: true
  age_rounds: 1
cpu:
  max_hz: 2000000000.0
  capacitance: 1.0e-28
  min_cycles_per_sample: 10000.0
  max_cycles_per_sample: 20000.0
  flops_per_cycle: 8.0
  static_w: 0.1
  min_hz: 200000000.0
  samples_per_s: null
  power_w: null
battery:
  capacity_j: 5.0
stragglers:
  mean_delay_ms: 10.0
  guard_ms: 10.0
  late: defer
  discount: 0.5
scheduler:
  name: optimal
  function: null
  search: ternary
  power: exact
  spca_tolerance: 0.0001
  spca_iterations: 50
  ris_elements: 64
  gap: 0.003
  battery_weight: 0.0
  age_weight: 1.0
  max_hops: 3
  objective: uplink
data:
  name: fashion_mnist
  function: tests/run_format_2/own.py:data
  folder: null
  split: labels
  labels_per_node: 2
  dirichlet_alpha: 0.5
  min_samples: 20
  max_samples: 40
  image_size_px: 32
  target: null
  ignore: []
  window: 1
  test_fraction: 0.2
model:
  function: tests/run_format_2/own.py:model
  args: {}
  conv1: 16
  conv2: 32
  hidden: 64
  dropout: 0.25
train:
  learning_rate: 0.01
  batch_size: 32
  epochs: 1
  proximal_mu: 0.0
  precision: fp32
  device: auto
  task: auto
  loss: null
  optimizer: sgd
  momentum: 0.0
  weight_decay: 0.0
compression:
  method: topk
  topk_fraction: 0.05
server:
  optimizer: adam
  learning_rate: null
  momentum: 0.9
runtime:
  workers: null
  ray_address: null
  start_timeout_s: 180.0
  reply_timeout_s: 120.0
  child_timeout_s: 30.0
report:
  compare: true
  tensorboard: false
origin:
  working_folder: null
  data_digest: d0ff434d1ed9ac29deaedc34b428627d0c1c1b6c367f440d962807239b2579d7
  model_digest: 5522364bdf2436ea191e778b0d5d39dcceaa1f6e61c66183528881f7eca76c7b
