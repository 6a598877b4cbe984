"""A fitted system as plain data, with only what its measurements can tell."""

from typing import Any

import numpy as np

from ...stars import CompanionFit

FORMAT_VERSION = 1
_HEARD = ("period_days", "k_m_s", "e", "omega_star_deg", "periastron_time", "conjunction_time")
_SEEN = (
    "period_days",
    "period_years",
    "e",
    "inclination_deg",
    "node_deg",
    "omega_deg",
    "periastron_time",
    "a_mas",
)


def companion_record(fit: CompanionFit) -> dict[str, Any]:
    """What `diffmech rv` and `diffmech visual` print, ready for `json.dumps`."""
    setting, data = fit._setting, fit.measurements

    def entries(names: Any, index: Any = ...) -> dict[str, Any]:
        tables = ("", fit.values), ("_sigma", fit.sigmas)
        return {name + end: _plain(table[name][index]) for name in names for end, table in tables}

    def companion(j: int) -> dict[str, Any]:
        seen = j < setting.imaged
        sized = setting.scaled or not setting.imaged
        tilted = seen or len(fit.params["inclination"]) < setting.count
        names = [*(_SEEN if seen else _HEARD), *["a_au"] * sized]
        if data.instruments:
            names += ["k_m_s", *["minimum_mass_jupiter"] * sized]
            names += ["inclination_deg", "mass_jupiter"] * (tilted and sized)
        return entries(dict.fromkeys(names), j)

    whole = ["trend_m_s_per_day"] * setting.trend
    whole += ["centre_mas", "drift_mas_per_year", "drift_m_s"] * bool(setting.drift)
    if setting.imaged and setting.scaled:
        whole += ["parallax_mas", "distance_pc"]
    if setting.scaled or not setting.imaged:
        whole.append("star_mass_sun")
    counts = np.bincount(data.velocities.instrument + 1, minlength=len(data.instruments) + 1)[1:]
    result = {
        "format_version": FORMAT_VERSION,
        "status": fit.status,
        **({"message": fit.message} if fit.message else {}),
        "epoch": float(fit.model.epoch),
        "companions" if setting.imaged else "planets": list(map(companion, range(setting.count))),
        "instruments": [
            {"name": name, "n_obs": int(counts[i]), **entries(("offset_m_s", "jitter_m_s"), i)}
            for i, name in enumerate(data.instruments)
        ],
        **entries(whole),
        "n_obs": len(data),
        "chi2": _plain(fit.chi2),
        "log_likelihood": _plain(fit.log_likelihood),
    }
    if (posterior := fit.posterior) is not None:
        result["posterior"] = {
            "converged": posterior.ok,
            "samples": posterior.chains[..., 0].size,
            "r_hat": _plain(np.max(posterior.r_hat)),
            "effective_size": _plain(np.min(posterior.effective_size)),
            "divergences": int(posterior.divergences),
        }
    return result


def _plain(x: Any) -> Any:
    """JSON has no infinity, so an unknown sigma is `None`."""
    return list(map(_plain, x)) if np.ndim(x) else float(x) if np.isfinite(x) else None
