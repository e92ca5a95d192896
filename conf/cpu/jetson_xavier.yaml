# Jetson Xavier, the whole board, with PyTorch on its GPU. docs/hardware.md names the sources.
name: jetson_xavier
batch_s: 0.010      # from a small dense network
# Together these give one CNN's measured time. How they share it is assumed: as on a Pi 4.
flops_per_s: 470e9
map_values_per_s: 220e6
weights_per_s: 184e6
power_w: 7.3        # measured in training: 7.1 to 7.4
idle_w: 5.0         # measured: 4.5 to 5.4
memory_bytes: 8e9   # assumed
error_factor: 3
