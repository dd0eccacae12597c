# The runs that head-narx.npz is trained on. It was made by:
#   cosigma train-narx --scenario head-training.yaml --runs 120 --draw start=0:1
#     --draw T_el=0.4:0.7 --draw T_q=0.3:0.8 --draw y_r=0.7:1 --draw h0=0.9:1.1
#     --input needle.x_n --measured penstock.q --noise q=0.01 --output penstock.h
#     --parameter T_el --parameter T_q --parameter y_r --parameter h0 --out head-narx.npz
version: 1
description: A penstock that starts at rest, under a needle command that the seed chooses.
variables:
  T_el: 0.5155
  T_q: 0.5
  y_r: 0.9
  h0: 1
  start: 0.8                            # the needle's
  stroke: (0.102*(1 + ${start}))
  flow: (${stroke}*(0.25332141 - 0.48132644*${stroke})/(0.1836*(0.25332141 - 0.48132644*0.1836)))  # hydro.needle_flow
time: {step: 0.01, stop: 30}
master: {sweeps: 2}
models:
  needle:
    description: Steps, a sinusoid, or small steps about the rated opening, through the servo's lag.
    parameters: {T_y: 0.04, seed: {value: 0, seeded: true}}
    states: {x_n: 0.8, steps: 0, stepped_at: 0}
    let:
      # The direction of a pair of normal numbers is uniform; these lie between 0 and 1.
      kind: 0.5 + atan2(noise(seed, 0), noise(seed, 1))/(2*pi)
      centre: 0.5 + atan2(noise(seed, 2), noise(seed, 3))/(2*pi)
      size: 0.5 + atan2(noise(seed, 4), noise(seed, 5))/(2*pi)
      pace: 0.5 + atan2(noise(seed, 6), noise(seed, 7))/(2*pi)
      level: 0.5 + atan2(noise(seed, 10 + 4*steps), noise(seed, 11 + 4*steps))/(2*pi)
      dwell: 0.5 + atan2(noise(seed, 12 + 4*steps), noise(seed, 13 + 4*steps))/(2*pi)
      phase: atan2(noise(seed, 8), noise(seed, 9))
      wave: centre + (0.1 + 0.7*size)*sin(2*pi*(0.05 + 0.45*pace)*t + phase)
      command: 1.4*level - 0.2 if kind < 0.4 else (wave if kind < 0.8 else 0.8 + 0.2*size*(level - 0.5))
      due: t >= stepped_at + 1 + 4*dwell
    derivatives: {x_n: "(clip(command, 0, 1) - x_n)/T_y"}
    update: {steps: steps + due, stepped_at: t if due else stepped_at}
blocks:
  needle: {model: needle, set: {x_n: ${start}}}
  penstock:
    model: hydro.penstock
    set:
      T_el: ${T_el}
      T_q: ${T_q}
      y_r: ${y_r}
      h0: ${h0}
      q: ${flow}
      x2: (${h0} - ${flow}**2)/(6*${T_el}*pi**2)
connections:
  - needle.x_n -> penstock.x_n
