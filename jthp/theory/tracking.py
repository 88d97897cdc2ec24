"""The trackers' MSE with known symbols: Chopra et al.'s theorems, and corrected closed forms.

Curves are the mean over users after each of `steps` updates. docs/tracking.md has the derivations.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy

_FORGOTTEN = 1e-9
_RLS_POINTS = 48


@dataclass(frozen=True)
class Setting:
    """What a tracker's error depends on. Arrays have one entry per user."""

    rho: np.ndarray
    power: np.ndarray
    """Gain × transmit power, or in the downlink each user's share of the budget times its gain."""
    noise: float
    pilot_error: np.ndarray
    kurtosis: float
    """The mean of |s|⁴."""
    antennas: int
    downlink: bool = False

    @property
    def disturbance(self) -> np.ndarray:
        """Noise, and in the downlink the other streams, over a user's own power."""
        return self.noise / self.power + self.downlink * (len(self.power) - 1)


def pilot_error(rho: np.ndarray, snr: np.ndarray, waited: np.ndarray | int = 0) -> np.ndarray:
    """The error of an MMSE estimate `waited` steps after its pilot. At users − 1 it is (3)."""
    return 1 - rho ** (2 * waited) * snr / (snr + 1)


def _published(setting: Setting, tracker: str, value: Any) -> tuple[np.ndarray, np.ndarray]:
    """The terms of Theorems 2, 4, 6 and 8, each of which is `b ← keep · b + add`."""
    rho = setting.rho
    drift = 1 - setting.rho**2
    if tracker == "rls":
        return value**2 + 0 * rho, value**2 * drift + (1 - value) ** 2 * setting.disturbance
    if setting.downlink:
        return ((1 - value) * rho) ** 2, drift + value**2 * setting.disturbance
    load = value * setting.power
    keep = ((1 - load) * rho) ** 2 + (load * (1 - rho)) ** 2
    return keep, drift + value**2 * setting.noise * setting.power.sum()


def published(setting: Setting, tracker: str, value: Any, steps: int) -> np.ndarray:
    keep, add = _published(setting, tracker, value)
    start = _downlink_start(setting)[2] if setting.downlink else setting.pilot_error
    with np.errstate(over="ignore", invalid="ignore"):
        curves = [
            scipy.signal.lfilter([1], [1, -k], np.full(steps, a), zi=[k * b])[0]
            for k, a, b in zip(keep, add, start, strict=True)
        ]
        return np.mean(curves, axis=0)


def published_steady(setting: Setting, tracker: str, value: float) -> float:
    keep, add = _published(setting, tracker, value)
    return float(np.mean(add / (1 - keep))) if np.all(keep < 1) else np.inf


def _downlink_start(setting: Setting) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """E|g|², E[g e] and E|e|² at the start, where the estimate is 1 and e is its error."""
    known = 1 - setting.pilot_error
    antennas = setting.antennas
    mean = np.sqrt(known) * (1 - 1 / (8 * antennas))
    square = known + (1 - known) / antennas
    return square, square - mean, square - 2 * mean + 1


def _gradient_curve(setting: Setting, gains: Callable[[int], np.ndarray], steps: int) -> np.ndarray:
    """Exact second moments of a tracker that moves by `gains(n)` times its innovation."""
    rho = setting.rho
    decay = 1 - setting.rho
    power = setting.power
    drift = 1 - rho**2
    disturbance = setting.disturbance
    square = np.ones_like(power)
    cross = setting.pilot_error
    error = setting.pilot_error
    if setting.downlink:
        square, cross, error = _downlink_start(setting)
        drift = drift / setting.antennas
        disturbance = disturbance / setting.antennas
    curve = np.empty(steps)
    with np.errstate(over="ignore", invalid="ignore"):
        for n in range(steps):
            error = error + decay**2 * square - 2 * decay * cross + drift
            cross = rho * (cross - decay * square) + drift
            square = rho**2 * square + drift
            others = 0 if setting.downlink else (power * error).sum() / power - error
            gain = gains(n + 1)
            error = error * (1 - 2 * gain + setting.kurtosis * gain**2) + gain**2 * (
                disturbance + others
            )
            cross = cross * (1 - gain)
            curve[n] = error.mean()
    return curve


def _rls_error(setting: Setting, forgetting: float, n: int) -> float:
    """The error of RLS after n steps, from the weight that it in effect gives each observation."""
    users = len(setting.power)
    power = setting.power
    known = 1 - setting.pilot_error
    memory = n if forgetting == 1 else min(n, int(np.log(_FORGOTTEN) / np.log(forgetting)) + users)
    weights = forgetting ** np.arange(memory)[::-1]
    first = forgetting**n

    def shares(log_scale: float) -> np.ndarray:
        return weights / (np.exp(-log_scale) + (users - 1) * weights)

    scale = scipy.optimize.brentq(lambda t: shares(t).sum() + first * np.exp(t) - 1, -60, 600)
    share = shares(scale)
    pilot = first * np.exp(scale)
    lag = np.empty(users)
    scatter = np.empty(users)
    for rho, start in set(zip(setting.rho, known, strict=True)):
        earlier, later = (
            scipy.signal.lfilter([1], [1, -rho], part) for part in (share, share[::-1])
        )
        from_pilot = pilot * start * rho ** np.arange(n - memory + 1, n + 1)
        along = earlier + later[::-1] - share + from_pilot
        distance = 1 - 2 * along + share @ (along + from_pilot) + pilot**2 * start
        alike = (setting.rho == rho) & (known == start)
        lag[alike] = distance[-1]
        scatter[alike] = share**2 @ distance
    spread = share @ share
    own = power * scatter
    drive = spread * setting.noise + own.sum() + (setting.kurtosis - 2) * own
    total = drive.sum() / max(1 - (users - 1) * spread, 1e-12)
    return float(np.mean(lag + (drive + spread * total) / (1 + spread) / power))


def _lms_gain(setting: Setting, step_size: Any) -> np.ndarray:
    return step_size * (np.sqrt(setting.antennas) if setting.downlink else setting.power)


def predicted(setting: Setting, tracker: str, value: Any, steps: int) -> np.ndarray:
    """The corrected error curve. `value` is the forgetting factor or the step; 0 is no tracking."""
    if tracker == "lms":
        gain = _lms_gain(setting, value)
        return _gradient_curve(setting, lambda _: gain, steps)
    if setting.downlink:
        weights = np.cumsum(value ** np.arange(steps + 1))
        return _gradient_curve(setting, lambda n: 1 / weights[n], steps)
    at = np.unique(np.geomspace(1, steps, _RLS_POINTS).round().astype(int))
    errors = [_rls_error(setting, value, n) for n in at]
    return np.exp(
        np.interp(np.log(np.arange(1, steps + 1)), np.log(at), np.log(np.maximum(errors, 1e-300)))
    )


def user_load(gain: Any, kurtosis: float) -> Any:
    """One user's term in `lms_load`, from its step size times its power. JAX arrays work too."""
    return gain / (2 - (kurtosis - 1) * gain).clip(1e-12)


def lms_load(setting: Setting, step_size: Any) -> float:
    """The load of LMS, which is stable in the mean square while this is below 1."""
    gain = np.broadcast_to(_lms_gain(setting, step_size), setting.power.shape)
    loads = user_load(gain, setting.kurtosis)
    return float(loads.max() if setting.downlink else loads.sum())


def lms_limit(setting: Setting) -> float:
    """The largest stable step size that is the same for all users."""
    alone = 2 / (setting.kurtosis * np.max(_lms_gain(setting, 1.0)))
    return float(
        alone * scipy.optimize.brentq(lambda x: lms_load(setting, x * alone) - 1, 0, 1.001)
    )


def best(setting: Setting, tracker: str, error: Callable[[float], float]) -> float:
    """The forgetting factor or stable step size at which `error` is least."""

    def value(x: float) -> float:
        return float(1 - np.exp(x) if tracker == "rls" else limit * np.exp(x))

    limit = lms_limit(setting)
    found = scipy.optimize.minimize_scalar(
        lambda x: min(error(value(x)), 1e300), bounds=(-12, -0.05), options={"xatol": 1e-3}
    )
    return value(found.x)
