# @package _global_
# Accuracy against joules for each way of selecting a round's candidates.
study:
  name: selection
  schemes: [optimal]
  keys: [network.selection]
  values: ${sized:[random,round_robin,best_channel,proportional_fair,power_of_choice],[power_of_choice]}
  draws: ${sized:3,1}
rounds: ${sized:20,2}
network: {nodes: "${sized:50,4}", candidates: "${sized:5,2}"}
train: {epochs: 1}
