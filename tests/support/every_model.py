"""A small table for each kind of model, and for each of its filters."""

LAG = {"covariates": ["sign[1]"], "particles": 64}
STUDENT = {"dynamics": "ar1", "innovations": "student", "covariates": []}
PLAIN = {"covariates": []}
MODELS = {
    "fm": {},
    "value": {},
    "ad": {},
    "glarma": {
        "kind": "ad",
        "activity": {"dynamics": "glarma", "covariates": []},
        "direction": LAG,
        "size": PLAIN,
    },
    "latent": {
        "kind": "ad",
        "particles": 64,
        "activity": PLAIN | {"dynamics": "ar1"},
        "direction": LAG,
        "size": PLAIN,
    },
    "binomial": {"particles": 64, "bar_size": 3, "activity": STUDENT},
    "op": {"direction": LAG},
    "aop": {"direction": LAG},
    "quadrature": {"kind": "aop", "filter": "quadrature", "direction": LAG},
    "osv": {},
    "osvt": {},
    "counts": {},
    "frequencies": {},
}
WITHOUT_SIMULATOR = ("counts", "frequencies")
