# The record that learned-link.yaml is fitted to: the sensors.csv of `cosigma simulate` on this file.
version: 1
description: The chain of chain4 for 40 s, with accelerometers either side of the link and a load cell in it.
graph: ../chain4.yaml
time: {step: 1e-3, stop: 40}
seed: 1
set:
  left.sensors: {a2: 1e-3}
  right.sensors: {a3: 1e-3}
  link.sensors: {on_b: 1}
output: {variables: link.on_b, plot: false}
