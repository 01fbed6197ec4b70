family: wendland
order: 1
