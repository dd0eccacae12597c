# Made tanks-log.csv, the default record of `tanks`: the sensors.csv of `cosigma simulate` on this file, less its times.
version: 1
time: {step: 4, stop: 1600}
seed: 1
models:
  pumps:
    outputs: {uEst: 2.7 + 1.5*sin(t/90) + 0.9*sin(t/37), uVal: 2.7 - 1.4*sin(t/120) + sin(t/29)}
blocks:
  pumps: {model: pumps, sensors: {uEst: 0, uVal: 0}}
  upper: &upper {model: fluid.tank, set: {level: 6, gain: 0.05, share: 0.5}, process_noise: {level: 0.02}}
  lower: &lower
    model: fluid.tank
    set: {level: 5, k: 0.06, offset: 1}
    process_noise: {level: 0.01}
    sensors: {level: 0.03}
  upper_val: *upper
  lower_val: *lower
connections:
  - pumps.uEst -> upper.pump
  - upper.discharge -> lower.inflow
  - pumps.uVal -> upper_val.pump
  - upper_val.discharge -> lower_val.inflow
