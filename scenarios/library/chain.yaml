version: 1
description: Any number of two-mass blocks with one accelerometer each, and noise just as the filters assume.
variables:
  subsystems: 2
  estimator: ekf
  law: mechanical.spring_damper
time: {step: 1e-3, stop: 6}
seed: 1
graph: mechanical.chain
with: {subsystems: ${subsystems}, law: ${law}, each: {estimator: ${estimator}}}
metrics: {from: 3}
output:
  plot: [states, parameters]
variants:
  mean: {master.messages: mean}
  incremental: {master.messages: incremental}
  variance: {master.messages: variance}
  calibrated: {master.messages: calibrated}
  centralized: {master.centralized: true}
