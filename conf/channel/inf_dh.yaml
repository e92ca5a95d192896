name: inf_dh
