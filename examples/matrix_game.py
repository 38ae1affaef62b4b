"""Rock, paper, scissors, in which a win with rock counts double: a monotone inclusion."""

import numpy as np

import psplit as ps

loss = np.array([[0, 1, -2], [-1, 0, 1], [2, -1, 0]])  # of the first player
zeros = np.zeros((3, 3))
game = ps.Monotone(np.block([[zeros, loss], [-loss.T, zeros]]))
strategies = ps.SeparableSum([(slice(0, 3), ps.Simplex()), (slice(3, 6), ps.Simplex())])

result = ps.solve(game + strategies)
print("rock, paper, scissors:", result.x[:3].round(3))
