design: {method: biased_coin, allocation: 0.6666666666666666, p: 0.6666666666666666}
strata:
  site: ['01', '02']
n: 20
seed: 12345678901234568964337362356142080
control: control
treated: [treated]
rows: 40
carsurv: 0.1.0
warning: 'This does not conceal the allocation: whoever has the seed can work out
  every arm. Keep the seed and this result from all who enrol patients, and use a
  seed that cannot be guessed.'
file: long_seed.csv
sha256: c8c248424eb52da63f3dab057d306d9253afe24be01d621ed600043b9bd64e0c
