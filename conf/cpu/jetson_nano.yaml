# Jetson Nano, the whole board, with PyTorch on its GPU. docs/hardware.md names the sources.
name: jetson_nano
batch_s: 0.013      # from a small dense network
# Together these give one CNN's measured time. How they share it is assumed: nearly as on a Pi 4.
flops_per_s: 200e9
map_values_per_s: 198e6
weights_per_s: 165e6
power_w: 4.2        # measured in training: 4.0 to 4.3
idle_w: 2.6         # measured: 2.4 to 2.8
memory_bytes: 4e9
error_factor: 3
