format_version: 3
run:
  id: 681f2361583dae39
  runtime: simulation
  relayfl: 0.1.0
  payload_bits: 784
  update_bits: 784
  task: classification
  metrics:
  - accuracy
  - macro_f1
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
  correlation: 0.99
  file: null
  server: ES
  tx_power_dbm: null
  min_pdr: 0.0
  shadowing_correlation_m: 10.0
  delay_spread_ns: 55.0
  hall: inf_dl
radio:
  max_power_dbm: 23.0
  bandwidth_hz: 100000000.0
  noise_dbm_per_hz: -174.0
  noise_figure_db: 7.0
  efficiency: 0.4
  transmit_circuit_w: 0.1
  receive_circuit_w: 0.1
  max_rate_bps_hz: 7.4
  sleep_w: 0.001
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
  capacity_j: 1000.0
stragglers:
  mean_delay_ms: 30.0
  guard_ms: 100.0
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
  age_weight: 0.0
  max_hops: 2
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
  method: int4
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
  compare: false
  tensorboard: false
origin:
  given:
  - battery.capacity_j
  - channel.correlation
  - channel.delay_spread_ns
  - channel.name
  - channel.shadowing_correlation_m
  - compression.method
  - cpu.flops_per_cycle
  - cpu.max_cycles_per_sample
  - cpu.min_hz
  - cpu.static_w
  - csi.age_rounds
  - csi.pilot_energy
  - csi.pilots
  - data.function
  - data.max_samples
  - data.min_samples
  - downlink.rate_bps_hz
  - model.function
  - network.nodes
  - radio.efficiency
  - radio.max_rate_bps_hz
  - radio.noise_figure_db
  - radio.receive_circuit_w
  - radio.sleep_w
  - radio.transmit_circuit_w
  - report.compare
  - round_deadline_s
  - rounds
  - scheduler.name
  - scheduler.power
  - server.optimizer
  - stragglers.guard_ms
  - stragglers.late
  - stragglers.mean_delay_ms
  - uplink.deadline_ms
  - uplink.fade_margin_db
  - uplink.packet_loss
  - uplink.payload_bits
  - uplink.relay_overhead
  working_folder: null
  data_digest: d0ff434d1ed9ac29deaedc34b428627d0c1c1b6c367f440d962807239b2579d7
  model_digest: 5522364bdf2436ea191e778b0d5d39dcceaa1f6e61c66183528881f7eca76c7b
  converts_inputs: true
  keeps_frozen_parts: true
  screens_lone_samples: true
