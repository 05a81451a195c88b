"""What is believed before the data: a spike and a slab for each line, and a Gaussian for each shunt.

The spike makes each line cost a fixed penalty. Unlike an ℓ₁ prior, it does not shrink the lines
that it keeps, and has no λ to tune.

The slab says only that a line's impedance is of the feeder's general size, within a factor of some tens, and
has R and X above zero. The slab is far too weak to move a line that carries current. It keeps an idle line
finite, and it orders two unloaded buses in a row, which fit as well the wrong way round with a negative
impedance between them.

The slab falls steeply where a line is thousands of times weaker than the rest. A bus without load fits just
as well cut off altogether, since J asks for no explanation of its voltage, and chance would then decide.

Costs are −2 ln(probability), as J is.
"""

from dataclasses import dataclass, replace

import numpy as np

from streamid.arrays import Complexes, Floats
from streamid.averaging.samples import VOLTAGE
from streamid.estimation.propose.search.cleaning.gains import SensorGains
from streamid.estimation.propose.search.cleaning.observations import Levels
from streamid.estimation.propose.search.nodal.network import Network
from streamid.estimation.solver.algebra import apply, pairs, product_blocks
from streamid.estimation.solver.terms import Terms

_LOG_SIGMA = 1.5
_LOG_WALL = 6.0
_ANGLE_SCALE = np.radians(55)


@dataclass(frozen=True)
class Prior:
    penalty: float
    """The cost of having a line, where the records say nothing of the line."""
    typical_line: complex
    """The admittance at the centre of the slab, in siemens."""
    device_sigma: float
    """The siemens of a shunt that would draw the feeder's whole current."""
    shunt_mean: Floats
    """[buses, 2] The mean of each shunt's conductance and susceptance, in siemens."""
    shunt_sigma: Floats
    """[buses, 2] The standard deviation of each shunt's conductance and susceptance, in siemens."""
    line_penalty: Floats
    """[buses, buses] The cost of a line between two buses: `penalty`, unless records speak of that line."""
    gains: SensorGains
    has_slab: bool = True
    """Without the slab, a line's admittance has no prior at all, and may pass through zero."""
    has_shunts: bool = True
    """Without shunts, Y is Laplacian."""
    has_signs: bool = True
    """Whether R and X are expected to be positive. A series capacitor's X is not."""
    first_device: int | None = None
    """The branches from this index on were switched. The shunts among them may be of any size."""
    terms: Terms | None = None
    """What records say of the values.

    The terms suit one list of branches only, so they are added after the search.
    """

    @classmethod
    def vague(cls, levels: Levels) -> "Prior":
        """Return a weak prior, scaled to the feeder's largest current and the spread of its voltages."""
        buses = len(levels.rms_current)
        volts, amperes = np.sqrt(levels.noise_variance.max(axis=1))
        mean = levels.mean[VOLTAGE]
        drop = max(np.abs(mean[:, None] - mean).max(), volts)
        current = max(levels.rms_current.max(), amperes)
        device_sigma = current / levels.rms_voltage.max()
        # Noise alone then passes for a branch in about one estimate of a thousand.
        penalty = 2 * np.log(buses * (buses + 1) / 2) + 12
        return cls(
            penalty=penalty,
            line_penalty=np.full((buses, buses), penalty),
            gains=SensorGains(np.zeros((2, buses))),
            typical_line=current * np.sqrt(buses) / drop * np.exp(-0.25j * np.pi),
            device_sigma=device_sigma,
            shunt_mean=np.zeros((buses, 2)),
            shunt_sigma=np.full((buses, 2), device_sigma),
        )

    def without_slab(self) -> "Prior":
        return replace(self, has_slab=False, line_penalty=0 * self.line_penalty)

    def line_cost(self, admittance: Complexes) -> Floats:
        """Return the slab's cost for each of these admittances."""
        size, angle = self._slab(admittance)
        return size**2 + angle**2

    def cost(self, network: Network) -> float:
        cost = self.line_penalty[*network.ends[network.lines].T].sum() + np.sum(
            self._residuals(network)[0] ** 2
        )
        return (
            float(cost)
            + self.gains.cost(network)
            + (self.terms.cost(network.parameters) if self.terms else 0.0)
        )

    def quadratic(self, network: Network) -> tuple[Floats, Floats]:
        """Return each branch's slope [branches, 2] and information [branches, 2, 2], without the `terms`."""
        residual, jacobian = self._residuals(network)
        return -apply(jacobian.mT, residual), jacobian.mT @ jacobian

    def of_shunts(self, network: Network) -> tuple[Floats, Floats]:
        """Return the prior's mean and sigma, each [branches, 2]. Only the rows of shunts have a meaning."""
        bus = network.ends[:, 0]
        mean, sigma = self.shunt_mean[bus], self.shunt_sigma[bus]
        if self.first_device is not None:
            mean[self.first_device :], sigma[self.first_device :] = 0, self.device_sigma
        return mean, sigma

    def _residuals(self, network: Network) -> tuple[Floats, Floats]:
        mean, sigma = self.of_shunts(network)
        residual, jacobian = (pairs(network.admittance) - mean) / sigma, np.eye(2) / sigma[:, None]
        lines = network.lines
        residual[lines] = np.column_stack(self._slab(network.admittance[lines])) if self.has_slab else 0
        jacobian[lines] = self._slab_jacobian(network.admittance[lines]) if self.has_slab else 0
        return residual, jacobian

    def _slab(self, admittance: Complexes) -> tuple[Floats, Floats]:
        """Return the slab's residuals for the size and the angle of each admittance.

        The size is log-normal. The angle's residual is a sinh, which costs under 1 where R, X ≥ 0, and 170 in
        the opposite direction.
        """
        size, turn, weakness = self._coordinates(admittance)
        cube = weakness * weakness * weakness
        return size + weakness * cube * cube, np.sinh(turn) if self.has_signs else turn

    def _slab_jacobian(self, admittance: Complexes) -> Floats:
        _, turn, weakness = self._coordinates(admittance)
        turning = np.cosh(turn) if self.has_signs else np.ones(turn.shape)
        rate = np.stack([1 / _LOG_SIGMA + 7 * weakness**6 / _LOG_WALL, turning / _ANGLE_SCALE], axis=-1)
        return np.asarray(rate[..., None] * product_blocks(1 / admittance))

    def _coordinates(self, admittance: Complexes) -> tuple[Floats, Floats, Floats]:
        relative = admittance / self.typical_line
        log = np.log(np.abs(relative))
        return log / _LOG_SIGMA, np.angle(relative) / _ANGLE_SCALE, np.minimum(log / _LOG_WALL, 0)
