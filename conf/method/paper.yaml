# @package _global_
# Wenzel, Marchetti and Perracchione (2024), exactly.
defaults:
  - /layer: linear
  - /kernel: matern
  - /optimizer: adam

method: paper

# The paper has one set of values for its functions and one for its data sets.
# `keep` is our choice: on exact functions, the last Adam step's jitter decides the error.
published:
  function: {inputs: none, target: false, lambda: 1.0e-5, epochs: 25, keep: best, mu: 0.0, centers: 250}
  dataset: {inputs: tanh, target: true, lambda: 1.0e-3, epochs: 10, keep: last, mu: 1.0e-4, centers: 1000}

scaling:
  inputs: ${published.${data.protocol}.inputs}
  target: ${published.${data.protocol}.target}

metric:
  structure: full
  learn_scales: false
  nonlinear: false

rippa:
  batch_size: 64
  stack: 1
  regularization: ${published.${data.protocol}.lambda}
  learn_regularization: false
  log_loss: false
  learning_rate: 5.0e-3
  decay: false
  epochs: ${published.${data.protocol}.epochs}
  steps_per_epoch: null
  patience: 3
  tolerance: 0.0
  keep: ${published.${data.protocol}.keep}

greedy:
  max_centers: ${published.${data.protocol}.centers}
  regularization: ${published.${data.protocol}.mu}

rows: {copies: keep, glitches: keep, failures: ignore, rules: none}
transform: {target: none, inputs: none, piles: none}
targets: {sharing: all}
warp: {enabled: false}
pilot: {enabled: false}
few_rows: {enabled: false}
blocks: {enabled: false}
refine: {enabled: false}
least_squares: {enabled: false}
