"""Early exercise, exposure, margin and capital, beside independent figures."""

from .._run import Item
from . import margins, tables

ITEMS = {
    "puts": Item("Longstaff and Schwartz's puts", tables.puts),
    "max-calls": Item("The call on the largest of several stocks", tables.max_calls),
    "others": Item("Other options", tables.others),
    "swap": Item("Expected positive exposure of the swap", tables.swap),
    "models": Item("European calls under Heston's and Merton's models", tables.calls),
    "boundary": Item("The put's exercise boundary", tables.boundary),
    "profile": Item("The swap's exposure", tables.profile),
    "cva": Item("CVA on coarse and on fine dates", margins.cva),
    "margins": Item("Errors of initial margin and future capital", margins.accuracy),
    "insurance": Item("The capital of the insurance liability", margins.insurance),
    "run-off": Item("The run-off of the insurance liability's capital", margins.run_off),
}
