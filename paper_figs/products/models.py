"""Whole products, on which `estimate` was developed. Each knows its `L`."""

from . import _desks, _insurers

MODELS = {
    "reinsurance-layer": _insurers.reinsurance_layer,
    "double-barrier": _desks.double_barrier,
    "dual-digital": _desks.dual_digital,
    "credit-tranche": _desks.credit_tranche,
    "hedged-stocks": _desks.hedged_stocks,
    "autocallable": _desks.autocallable,
    "rough-volatility": _desks.rough_volatility,
    "caplets": _desks.caplets,
    "fat-tailed-puts": _desks.fat_tailed_puts,
    "ratchet": _insurers.ratchet,
    "dynamic-lapses": _insurers.dynamic_lapses,
    "with-profits": _insurers.with_profits,
}
