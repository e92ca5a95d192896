name: inf_los
