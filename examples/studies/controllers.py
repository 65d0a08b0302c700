"""Hand-written stochastic controllers for the classic-control tasks, with SB3's `predict`."""

import numpy as np


class Controller:
    def __init__(self, seed=0):
        self.rng = np.random.default_rng(seed)

    def predict(self, observation, state=None, episode_start=None, deterministic=False):
        return self.act(np.asarray(observation)), None


class Balancer(Controller):
    """Pushes the cart under the pole, with noise that drops it in most episodes."""

    def act(self, x):
        return (x[:, 2] + 0.1 * x[:, 3] + 0.145 * self.rng.standard_normal(len(x)) > 0).astype(int)


class Pumper(Controller):
    """Pumps the Acrobot's swing, and acts at random three times in ten."""

    def act(self, x):
        random = self.rng.random(len(x)) < 0.3
        return np.where(random, self.rng.integers(3, size=len(x)), np.where(x[:, 5] > 0, 2, 0))


class Rocker(Controller):
    """Rocks the MountainCar, and acts at random so often that it needs about 240 steps."""

    def act(self, x):
        random = self.rng.random(len(x)) < 0.55
        return np.where(random, self.rng.integers(3, size=len(x)), np.where(x[:, 1] >= 0, 2, 0))


class SwingUp(Controller):
    """Raises the Pendulum by energy shaping and holds it, under enough torque noise to drop it now and then."""

    def act(self, x):
        angle, speed = np.arctan2(x[:, 1], x[:, 0]), x[:, 2]
        energy = speed**2 / 2 + 15 * (x[:, 0] - 1)
        torque = np.where(x[:, 0] > 0.85, -10 * angle - 2 * speed, -0.2 * energy * np.sign(speed))
        return np.clip(np.clip(torque, -2, 2) + 1.0 * self.rng.standard_normal(len(x)), -2, 2)[:, None]


class Reach(Controller):
    """Moves Reacher's fingertip to its goal, by the transpose of the arm's Jacobian."""

    def act(self, x):
        shoulder, elbow = np.arctan2(x[:, 2], x[:, 0]), np.arctan2(x[:, 3], x[:, 1])
        forearm = 0.11 * np.column_stack([-np.sin(shoulder + elbow), np.cos(shoulder + elbow)])
        arm = forearm + 0.1 * np.column_stack([-np.sin(shoulder), np.cos(shoulder)])
        pull = -np.column_stack([(each * x[:, 8:10]).sum(axis=1) for each in (arm, forearm)])
        return np.clip(15 * pull - 0.03 * x[:, 6:8], -1, 1)
