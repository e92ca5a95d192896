format_version: 2
run:
  id: 9144021922004c41
  runtime: simulation
  relayfl: 0.1.0
  payload_bits: 5000
  update_bits: 1184
  task: regression
  initial_loss: 0.7885321378707886
seed: 0
rounds: 2
target_accuracy: null
out: run
json: false
draw: null
round: 1
file_encoding: null
round_deadline_s: 0.12
network:
  nodes: 3
  candidates: null
  layout: null
  length_m: 100.0
  width_m: 100.0
  selection: random
  relays: null
channel:
  name: inf_dl
  carrier_ghz: 10.0
  shadowing_db: null
  rician_k_db: 7.0
  correlation: 0.0
  file: null
  server: ES
  tx_power_dbm: null
  min_pdr: 0.0
  shadowing_correlation_m: null
  delay_spread_ns: null
  hall: inf_dl
radio:
  max_power_dbm: 23.0
  bandwidth_hz: 100000000.0
  noise_dbm_per_hz: -174.0
  noise_figure_db: 0.0
  efficiency: 1.0
  transmit_circuit_w: 0.0
  receive_circuit_w: 0.0
  max_rate_bps_hz: null
  sleep_w: 0.0
  min_power_dbm: null
  rates: []
  frame:
    payload_bytes: null
    longest_us: null
    header_bytes: 0
    preamble_us: 0.0
    ack_us: 0.0
    slot_us: null
uplink:
  deadline_ms: 4.0
  payload_bits: 5000
  packet_loss: false
  fade_margin_db: 0.0
  relay_overhead: false
downlink:
  rate_bps_hz: null
csi:
  pilots: null
  pilot_power_dbm: null
  pilot_energy: false
  age_rounds: 0
cpu:
  max_hz: 2000000000.0
  capacitance: 1.0e-28
  min_cycles_per_sample: 10000.0
  max_cycles_per_sample: 20000.0
  flops_per_cycle: null
  static_w: 0.0
  min_hz: 0.0
  samples_per_s: null
  power_w: null
battery:
  capacity_j: null
stragglers:
  mean_delay_ms: 0.0
  guard_ms: 0.0
  late: drop
  discount: 0.5
scheduler:
  name: paper
  function: null
  search: ternary
  power: exact
  spca_tolerance: 0.0001
  spca_iterations: 50
  ris_elements: 64
  gap: 0.003
  battery_weight: 0.0
  age_weight: 0.0
  max_hops: 2
  objective: uplink
data:
  name: tables
  function: null
  folder: tests/run_format_2_tables/plant
  split: labels
  labels_per_node: 2
  dirichlet_alpha: 0.5
  min_samples: 200
  max_samples: 400
  image_size_px: 32
  target: life
  ignore: []
  window: 1
  test_fraction: 0.2
model:
  function: null
  args: {}
  conv1: 16
  conv2: 32
  hidden: 4
  dropout: 0.25
train:
  learning_rate: 0.01
  batch_size: 32
  epochs: 3
  proximal_mu: 0.0
  precision: fp32
  device: auto
  task: auto
  loss: null
  optimizer: sgd
  momentum: 0.0
  weight_decay: 0.0
compression:
  method: none
  topk_fraction: 0.05
server:
  optimizer: average
  learning_rate: null
  momentum: 0.9
runtime:
  workers: null
  ray_address: null
  start_timeout_s: 180.0
  reply_timeout_s: 120.0
  child_timeout_s: 30.0
report:
  compare: false
  tensorboard: false
origin:
  working_folder: null
  data_digest: c8ecbafe3b4971ffd4f6f4ecf6645dcce73593cd2bde1bb9048d55ae563eabdb
  model_digest: b4894d7e6709673ffb905200dbf82ca8fa63b84d33cc24cc56ae134c87e99e7d
