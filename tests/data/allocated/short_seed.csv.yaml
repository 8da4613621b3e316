design:
  method: permuted_block
  allocation: 0.5
  block_size: [4, 6]
strata:
  site: [A, B]
  age: [18-40, 41-65]
n: 12
seed: 481516234
control: placebo
treated: [drug]
rows: 54
carsurv: 0.1.0
warning: 'This does not conceal the allocation: whoever has the seed can work out
  every arm. Keep the seed and this result from all who enrol patients, and use a
  seed that cannot be guessed.'
file: short_seed.csv
sha256: c35ccf664ac38145c5308e570d1f3c0a521d75871053c825970aa5fe935fa3a9
