name: inf_sl
