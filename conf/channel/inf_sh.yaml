name: inf_sh
