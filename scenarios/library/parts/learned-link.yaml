# The link of chain4, learned from a simulated record. Made in a clone by:
#   cosigma simulate scenarios/library/parts/link-record.yaml --out out/link
#   cosigma learn-law out/link/sensors.csv --force link.on_b --accelerations left.a2 right.a3 --out learned-link.yaml
version: 1
description: A learned force between two bodies, with its residual as a Gauss-Markov state.
inputs:
  xa: {unit: m}
  va: {unit: m/s}
  xb: {unit: m}
  vb: {unit: m/s}
parameters:
  k: {value: 49989.199, std: 20.3, unit: N/m}
  c: {value: 298.84989, std: 1.55, unit: N*s/m}
  residual_size: {value: 1.08, unit: N}
  residual_time: {value: 0.0185, unit: s}
states:
  residual: {value: 0, std: 1.08, unit: N}
  kick: {value: 0, std: 0.0316, noise: 1}
let: {dx: xa - xb, dv: va - vb}
update: {residual: 'exp(-dt/residual_time)*residual + residual_size*sqrt((1 - exp(-2*dt/residual_time))/max(dt, 1e-30))*kick',
  kick: 0}
outputs:
  on_a: {value: -on_b, unit: N}
  on_b: {value: k*dx + c*dv + residual, unit: N}
