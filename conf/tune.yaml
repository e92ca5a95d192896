defaults: [run, _self_]

rounds: 150  # a run ends at its target, and lean recipes take many short rounds
tune:
  minutes: 15
  search: {}  # more keys with their values, as in +tune.search.model.hidden=[16,32,64]
