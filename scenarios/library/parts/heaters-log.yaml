# Made heaters-log.csv, the default record of `heaters`: it is the sensors.csv of `cosigma simulate` on this file.
version: 1
time: {step: 2, stop: 600}
seed: 1
models:
  power:
    outputs: {Q1: 80 if 10 <= t < 200 else 35 if t >= 400 else 0, Q2: 90 if 100 <= t < 320 else 20 if t >= 480 else 0}
blocks:
  power: {model: power, sensors: {Q1: 0, Q2: 0}}
  one: {model: thermal.heater, set: {U: 4.1, alpha: 0.0067, tau: 17}, process_noise: {H: 0.05}, sensors: {S: 0.1}}
  two: {model: thermal.heater, set: {U: 4.1, alpha: 0.0035, tau: 17}, process_noise: {H: 0.05}, sensors: {S: 0.15}}
  gap: {model: thermal.link}
connections:
  - power.Q1 -> one.Q
  - power.Q2 -> two.Q
  - one.H -> gap.Ha
  - two.H -> gap.Hb
  - gap.to_a -> one.q
  - gap.to_b -> two.q
