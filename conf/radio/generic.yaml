# Shannon's rate up to 256-QAM's, from plausible circuits. Every value is assumed.
efficiency: 0.4
transmit_circuit_w: 0.1
receive_circuit_w: 0.1
sleep_w: 0.001
noise_figure_db: 7
max_rate_bps_hz: 7.4
