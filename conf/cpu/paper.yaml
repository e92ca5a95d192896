# The paper's processor: cycles for each sample, whatever the model. Its values are the defaults.
name: paper
