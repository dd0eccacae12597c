version: 1
time: {step: 0.1, stop: 3}
seed: 3
master: {schedule: ab2, samples: 8}
models:
  lump:
    states: {T: 1}
    inputs: [other]
    parameters: {G: 0.5}
    derivatives: {T: G*(other - T)}
    outputs: {twice: 2*T}
blocks:
  a: {model: lump, prior: {T: 0.3, G: 0.1}, process_noise: {T: 0.05}, sensors: {T: 0.1}, integrator: ab2}
  b: {model: lump, set: {T: 0}, prior: {T: 0.3}, sensors: {twice: 0.2}}
connections: [a.twice -> b.other, b.T -> a.other]
output: {plot: false, report: false, every: 2}
