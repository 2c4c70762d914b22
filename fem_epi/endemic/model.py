"""The parameters of `age-sis`."""

from fem_epi.coefficients.settings import Model, Setting, positive, rate, share


class AgeSIS(Model):
    """Hosts `v(t, a, x)` and infected `i(t, a, x)` of ages `0 ≤ a < max_age`, after Kim (2005):

        v_t + v_a = div(k grad v) − μ v                              v(t, 0) = s ∫ β v da
        i_t + i_a = div(k grad i) − (μ + δ) i + (γ i + Λ)(v − i)     i(t, 0) = q s ∫ β i da
        Λ(t, a, x) = ∫ κ(t, a, b) i(t, b, x) db

    with `diffusion` k(x), `mortality` μ, `fertility` β, `transmission` γ and `recovery` δ of (t, a, x), `contact`
    κ(t, a, b) and `vertical_transmission` q. The scale s is solved for, so that the hosts are steady or periodic, and
    their mean total is `population`. `data` names tables, mesh fields, region values and constants for the rates.
    """

    name = "age-sis"

    max_age = Setting(positive)
    period = Setting(positive, None)
    population = Setting(positive, 1.0)
    diffusion = Setting(rate("x"))
    mortality = Setting(rate("tax"))
    fertility = Setting(rate("tax"))
    transmission = Setting(rate("tax"))
    vertical_transmission = Setting(share)
    recovery = Setting(rate("tax"), 0.0)
    contact = Setting(rate("tab"), 0.0)
