name: inf_dl
