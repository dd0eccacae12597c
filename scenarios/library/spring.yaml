version: 1
description: A driven mass on a spring with its damper unknown, ready to have its model swapped for an FMU.
time: {step: 0.02, stop: 20}
seed: 1
models:
  spring:
    states: {x: {value: 1, unit: m}, v: {value: 0, unit: m/s}}
    inputs: {f: {value: 0, unit: N}}
    parameters: {k: 4, c: 0.4}
    derivatives: {x: v, v: f - k*x - c*v}
    outputs: {y: {value: x, unit: m}}
blocks:
  drive: {model: signals.sine, set: {frequency: 0.25}}
  mass:
    model: spring                       # or: fmu: spring.fmu
    prior: {c: {mean: 1, std: 0.5}}
    sensors: {y: 0.01}
connections:
  - drive.y -> mass.f
